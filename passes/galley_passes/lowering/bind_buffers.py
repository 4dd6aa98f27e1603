"""After the sparsifier: read operands from the caller's own buffers, through named slots.

Upstream would pass each sparse tensor as a bundle of descriptors, and copy a dense result.

    before: positions = sparse_tensor.positions(A, level=1); n = tensor.dim(A, 0)
    after:  positions = slot("operand0.positions1");         n = slot("extent0")
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import children, producer, replace, terminator, uses
from galley_passes.support.kernel import Kernel


def bind_buffers(kernel: Kernel) -> None:
    if children(kernel.entry, "linalg.generic"):
        raise ValueError("the sparsifier left the linalg.generic as it was")
    _drop_dense_return(kernel)
    arguments = list(kernel.entry.arguments)
    tensors, constants = len(kernel.operands), kernel.constant_count
    for number, operand in enumerate(kernel.operands):
        name = "result" if number == b.annotation(kernel.function, "base") else f"operand{number}"
        _bind_tensor(kernel, arguments[number], name, operand.loops)
    for number, argument in enumerate(arguments[tensors : tensors + constants]):
        argument.replace_all_uses_with(kernel.constant(number, argument.type))

    first_tag = b.annotation(kernel.function, "first_tag", len(arguments))
    extents = b.annotation(kernel.function, "extents")
    for argument, loops in zip(arguments[tensors + constants :], extents, strict=True):
        if argument.type == b.index_type():
            argument.replace_all_uses_with(kernel.extent(loops[0]))
        elif argument.type.encoding is None:
            _bind_tensor(kernel, argument, "result", loops)
        else:
            name = f"tag{loops[0]}" if argument.arg_number >= first_tag else "extents"
            _bind_tensor(kernel, argument, name, loops)


def _drop_dense_return(kernel: Kernel) -> None:
    """A dense result is written in place, into a buffer that the caller has filled."""
    if source := producer(terminator(kernel.entry).operands[0], "bufferization.to_tensor"):
        kernel.set_return()
        for op in (source, *children(kernel.entry, "linalg.fill")):
            op.erase()


def _bind_tensor(kernel: Kernel, tensor: b.Value, name: str, loops: tuple[int, ...]) -> None:
    for user, _ in uses(tensor):
        kind = user.name.partition(".")[2]
        if kind in ("lvl", "dim"):
            axis = user.operands[1].owner.attributes["value"].value
            replace(user, kernel.extent(loops[axis]))
        elif kind in ("positions", "coordinates"):
            level = user.attributes["level"].value
            replace(user, kernel.slot(f"{name}.{kind}{level}", user.result.type))
        else:
            buffer = kernel.slot(f"{name}.values", user.result.type)
            b.annotate(buffer.owner, loops=loops)
            replace(user, buffer)
