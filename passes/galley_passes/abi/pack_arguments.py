"""Give the kernel its calling convention: `i64 entry(void *frame)`.

The frame holds, in 8-byte words: for each operand its values, then the positions and coordinates
of each level; two words for each constant; and one for each other slot, in the order of the
module's attribute `galley.slots`. No two buffers that the kernel writes overlap any other.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support import memory
from galley_passes.support.description import annotate
from galley_passes.support.kernel import KERNEL, SLOT, Kernel, nested, replace, set_signature
from galley_passes.support.scopes import SCOPE

ENTRY = "entry"
_SHARED_WITH_THE_CALLER = ("cancelled",)


def pack_arguments(kernel: Kernel) -> None:
    for marker in nested(kernel.function, SCOPE):
        marker.erase()
    for number in reversed(range(len(kernel.entry.arguments))):
        kernel.entry.erase_argument(number)
    arguments = _slots_to_arguments(kernel)
    results = list(kernel.function.attributes["function_type"].value.results)
    set_signature(kernel.function, results)
    b.private(kernel.function)
    pointer = memory.pointer_type()
    kernel.function.attributes["arg_attrs"] = ir.ArrayAttr.get(
        [
            ir.DictAttr.get({"llvm.noalias": ir.UnitAttr.get()} if unshared else {})
            for name, argument in arguments.items()
            for unshared in [argument.type == pointer and name not in _SHARED_WITH_THE_CALLER]
        ]
    )
    words = _fixed_words(kernel)
    named = sorted(arguments.keys() - words.keys())
    words.update((name, position) for position, name in enumerate(named, words.pop("")))
    annotate(kernel.module, slots=named)

    def enter(frame: b.Value) -> list[b.Value]:
        values = [_load_word(frame, words[name], x.type) for name, x in arguments.items()]
        returned = b.call(KERNEL, values, results)
        return [b.convert(returned[0], b.integer(64)) if returned else b.constant(0, b.integer(64))]

    with ir.InsertionPoint(kernel.top):
        b.function(ENTRY, [pointer], [b.integer(64)], enter)


def _fixed_words(kernel: Kernel) -> dict[str, int]:
    """Where operands and constants lie in the frame. The empty name is the first word after."""
    names = []
    for number, operand in enumerate(kernel.operands):
        names.append(f"operand{number}.values")
        for level in range(len(operand.loops)):
            names += [f"operand{number}.{part}{level}" for part in ("positions", "coordinates")]
    for number in range(kernel.constant_count):
        names += [f"constant{number}", f"constant{number}.upper"]
    return {name: position for position, name in enumerate([*names, ""])}


def _slots_to_arguments(kernel: Kernel) -> dict[str, b.Value]:
    arguments: dict[str, b.Value] = {}
    views: dict[str, b.Value] = {}
    for slot in [op.operation for op in kernel.entry if op.operation.name == SLOT]:
        name, type = slot.attributes["slot"].value, slot.result.type
        if next(iter(slot.result.uses), None) is None:
            slot.erase()
            continue
        if name not in views:
            is_buffer = isinstance(type, ir.MemRefType)
            passed = memory.pointer_type() if is_buffer else type
            arguments[name] = kernel.entry.add_argument(passed, ir.Location.unknown())
            with kernel.at_start():
                views[name] = (
                    memory.as_memref(arguments[name], type) if is_buffer else arguments[name]
                )
        replace(slot, views[name])
    return arguments


def _load_word(frame: b.Value, word: int, type: b.Type) -> b.Value:
    if isinstance(type, ir.ComplexType):
        parts = (_load_word(frame, word + k, type.element_type) for k in range(2))
        return b.op("complex.create", *parts, result=type)
    if type == b.index_type():
        return b.to_index(_load_word(frame, word, b.integer(64)))
    address = b.op(
        "llvm.getelementptr",
        frame,
        rawConstantIndices=ir.DenseI32ArrayAttr.get([word]),
        elem_type=ir.TypeAttr.get(b.integer(64)),
    )
    return b.op("llvm.load", address, result=type, alignment=b.integer_attribute(1))
