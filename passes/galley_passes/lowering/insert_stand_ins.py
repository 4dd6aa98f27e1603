"""Before the sparsifier: hide from it what it cannot do, so that it still writes every loop.

- A level that is looked up becomes dense in its operand's type, so no loop merges with it.
  `lower_lookups` later puts the real search behind each read.
- A sparse result becomes a dense stand-in, which may be written in any order.
  `write_result` later replaces its loads and stores.
- Each loop gets a probe, a dense vector read at that loop's coordinate. The reads show
  `mark_scopes` where each loop's body starts, in every case of a merge.
"""

from __future__ import annotations

from collections.abc import Sequence

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import annotate, annotation
from galley_passes.support.kernel import Kernel, before, nested, producer, replace, set_signature
from galley_passes.support.sparse import binary, tensor_type

PROBE_USE = "galley.use_probe"


def insert_stand_ins(kernel: Kernel) -> None:
    generic = next(nested(kernel.function, "linalg.generic"))
    for number, operand in enumerate(kernel.operands):
        argument = kernel.entry.arguments[number]
        if argument.type.encoding is not None:
            levels = ["compressed" if p == "iterate" else "dense" for p in operand.protocols]
            width = kernel.index_element(number).width
            argument.set_type(tensor_type(argument.type.element_type, levels, width))

    *inputs, output = generic.operands
    carried = list(annotation(kernel.function, "extents"))
    probe_type = tensor_type(b.integer(8), ["dense"], 64)
    probes = [_add_argument(kernel, probe_type) for _ in range(kernel.depth)]
    carried += [(loop,) for loop in range(kernel.depth)]
    allocation = producer(output)
    if allocation is not None:
        dense = ir.RankedTensorType.get(output.type.shape, output.type.element_type)
        output = _add_argument(kernel, dense)
        carried.append(kernel.result.loops)
    annotate(kernel.function, extents=carried, first_probe=probes[0].arg_number)

    _rebuild(generic, [*inputs, *probes], output, kernel.depth)
    if allocation is not None:
        allocation.erase()
    set_signature(kernel.function, [output.type])


def _add_argument(kernel: Kernel, type: b.Type) -> b.Value:
    return kernel.entry.add_argument(type, ir.Location.unknown())


def _rebuild(generic: b.Operation, inputs: Sequence[b.Value], output: b.Value, depth: int) -> None:
    *input_maps, output_map = generic.attributes["indexing_maps"]
    probe_maps = [
        ir.AffineMapAttr.get(ir.AffineMap.get(depth, 0, [ir.AffineDimExpr.get(loop)]))
        for loop in range(depth)
    ]
    with before(generic):
        rebuilt = b.create(
            "linalg.generic",
            [*inputs, output],
            [output.type],
            regions=1,
            indexing_maps=ir.ArrayAttr.get([*input_maps, *probe_maps, output_map]),
            iterator_types=generic.attributes["iterator_types"],
            operandSegmentSizes=ir.DenseI32ArrayAttr.get([len(inputs), 1]),
            sorted=ir.BoolAttr.get(True),
        )
    generic.regions[0].blocks[0].append_to(rebuilt.regions[0])
    replace(generic, rebuilt.result)

    # A block's arguments can only be appended, so the old output argument becomes a probe.
    body = rebuilt.regions[0].blocks[0]
    old_output = body.arguments[len(input_maps)]
    for type in [b.integer(8)] * (depth - 1) + [old_output.type]:
        new_output = body.add_argument(type, ir.Location.unknown())
    old_output.replace_all_uses_with(new_output)
    old_output.set_type(b.integer(8))

    uses = list(new_output.uses)
    user = uses[0].owner.operation if uses else body.operations[len(body.operations) - 1].operation
    position = 1 if uses else 0
    value = user.operands[position]
    with before(user):
        for probe in list(body.arguments)[len(input_maps) : -1]:
            value = binary(probe, value, value.type, _keep_probe)
    user.operands[position] = value


def _keep_probe(probe: b.Value, value: b.Value) -> b.Value:
    b.create(PROBE_USE, [probe])
    return value
