"""Before the sparsifier: hide from it what it cannot do, so that it still writes every loop.

- A level that is looked up becomes dense in its operand's type, so no loop merges with it.
  `lower_lookups` later puts the real search behind each read.
- A sparse result becomes a dense stand-in, which may be written in any order.
  `write_result` later replaces its loads and stores.
- Each loop gets a tag, a dense vector read at that loop's coordinate. The reads show
  `mark_scopes` where each loop's body starts, in every case of a merge.

    before: C<sparse>[i,k] += A<iterate>[i,j] * B<search>[j,k]
    after:  C<dense>[i,k]  += A<iterate>[i,j] * B<dense>[j,k], reading tag0[i], tag1[j], tag2[k]
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support import sparse
from galley_passes.support.editing import before, nested, producer, replace, terminator, uses
from galley_passes.support.kernel import Kernel

TAG_USE = "galley.use_tag"


def insert_stand_ins(kernel: Kernel) -> None:
    generic = nested(kernel.function, "linalg.generic")[0]
    for number, operand in enumerate(kernel.operands):
        argument = kernel.entry.arguments[number]
        if argument.type.encoding is not None:
            levels = ["compressed" if p == "iterate" else "dense" for p in operand.protocols]
            element = argument.type.element_type
            argument.set_type(sparse.tensor_type(element, levels, operand.index_width))

    *inputs, output = generic.operands
    tag_type = sparse.tensor_type(b.integer(8), ["dense"], 64)
    tags = [kernel.entry.add_argument(tag_type, ir.Location.unknown()) for _ in range(kernel.depth)]
    tag_loops = [[loop] for loop in range(kernel.depth)]
    carried = [*b.annotation(kernel.function, "extents"), *tag_loops]
    allocation = producer(output)
    if allocation is not None:
        dense = ir.RankedTensorType.get(output.type.shape, output.type.element_type)
        output = kernel.entry.add_argument(dense, ir.Location.unknown())
        carried.append(kernel.result.loops)
    b.annotate(kernel.function, extents=carried, first_tag=tags[0].arg_number)

    maps = [x.value.results for x in generic.attributes["indexing_maps"]]
    loops = [[ir.AffineDimExpr(x).position for x in dimensions] for dimensions in maps]
    loops[-1:-1] = tag_loops
    with before(generic):
        rebuilt = sparse.generic([*inputs, *tags], output, loops, kernel.depth)
    generic.regions[0].blocks[0].append_to(rebuilt.regions[0])
    replace(generic, rebuilt.result)
    reduces = len(kernel.result.loops) < kernel.depth
    _read_tags(rebuilt.regions[0].blocks[0], kernel.depth, reduces)
    if allocation is not None:
        allocation.erase()
    kernel.set_return(rebuilt.result)


def _read_tags(body: b.Block, depth: int, reduces: bool) -> None:
    """Give the generic's body an argument for each tag, and make its value depend on them."""
    # A block's arguments can only be appended, so the old output argument becomes a tag.
    *_, old_output = body.arguments
    for type in [b.integer(8)] * (depth - 1) + [old_output.type]:
        new_output = body.add_argument(type, ir.Location.unknown())
    old_output.replace_all_uses_with(new_output)
    old_output.set_type(b.integer(8))

    user, position = (uses(new_output)[0][0], 1) if reduces else (terminator(body), 0)
    with before(user):
        for tag in list(body.arguments)[old_output.arg_number : -1]:
            value = user.operands[position]
            user.operands[position] = sparse.binary(tag, value, _keep_tag)


def _keep_tag(tag: b.Value, value: b.Value) -> b.Value:
    b.create(TAG_USE, [tag])
    return value
