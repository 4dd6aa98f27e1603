"""After the sparsifier: read operands from the caller's own buffers, through named slots.

Upstream would pass each sparse tensor as a bundle of descriptors, and copy a dense result.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import annotate, annotation
from galley_passes.support.kernel import Kernel, before, producer, replace, set_signature

RESULT = "result.values"


def bind_buffers(kernel: Kernel) -> None:
    if any(op.operation.name == "linalg.generic" for op in kernel.entry):
        raise ValueError("the sparsifier left the linalg.generic as it was")
    _drop_dense_return(kernel)
    arguments = list(kernel.entry.arguments)
    tensors, constants = len(kernel.operands), kernel.constant_count
    for number, operand in enumerate(kernel.operands):
        _bind_tensor(kernel, arguments[number], f"operand{number}", operand.loops)
    for number, argument in enumerate(arguments[tensors : tensors + constants]):
        argument.replace_all_uses_with(kernel.constant(number, argument.type))

    first_probe = annotation(kernel.function, "first_probe", len(arguments))
    others = zip(
        arguments[tensors + constants :], annotation(kernel.function, "extents"), strict=True
    )
    for argument, loops in others:
        if argument.type == b.index_type():
            argument.replace_all_uses_with(kernel.extent(loops[0]))
        elif argument.type.encoding is None:
            _bind_tensor(kernel, argument, "result", loops)
        else:
            name = f"probe{loops[0]}" if argument.arg_number >= first_probe else "extents"
            _bind_tensor(kernel, argument, name, loops)


def _drop_dense_return(kernel: Kernel) -> None:
    """A dense result is written in place, into a buffer that the caller has filled."""
    end = kernel.entry.operations[len(kernel.entry.operations) - 1].operation
    source = producer(end.operands[0])
    if source is None or source.name != "bufferization.to_tensor":
        return
    with before(end):
        b.create("func.return")
    end.erase()
    source.erase()
    for op in list(kernel.entry):
        if op.operation.name == "linalg.fill":
            op.operation.erase()
    set_signature(kernel.function, [])


def _bind_tensor(kernel: Kernel, tensor: b.Value, name: str, loops: tuple[int, ...]) -> None:
    for user in [use.owner.operation for use in tensor.uses]:
        kind = user.name.partition(".")[2]
        if kind in ("lvl", "dim"):
            axis = ir.IntegerAttr(user.operands[1].owner.attributes["value"]).value
            replace(user, kernel.extent(loops[axis]))
        elif kind in ("positions", "coordinates"):
            level = user.attributes["level"].value
            replace(user, kernel.slot(f"{name}.{kind}{level}", user.result.type))
        else:
            buffer = kernel.slot(f"{name}.values", user.result.type)
            annotate(buffer.owner, loops=loops)
            replace(user, buffer)
