"""Give the kernel its calling convention: `i64 entry(void *frame)`.

The frame holds, in 8-byte words: for each operand its values, then the positions and coordinates
of each level; two words for each constant; and one for each other slot, in the order of the
module's attribute `galley.slots`. No buffer that the kernel writes overlaps any other.

    before: kernel(A, x, y):  values = slot("operand0.values"); n = slot("extent0"); ...
    after:  entry(frame):     return kernel(values=frame[0], n=frame[9], ...)
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import children, nested, replace, terminator
from galley_passes.support.kernel import KERNEL, SLOT, Kernel
from galley_passes.support.scopes import SCOPE

ENTRY = "entry"
_SHARED = "cancelled"
"""The one slot that the caller writes while the kernel runs."""


def pack_arguments(kernel: Kernel) -> None:
    for marker in nested(kernel.function, SCOPE):
        marker.erase()
    for number in reversed(range(len(kernel.entry.arguments))):
        kernel.entry.erase_argument(number)
    arguments = _slots_to_arguments(kernel)
    results = kernel.function.attributes["function_type"].value.results
    kernel.set_return(*terminator(kernel.entry).operands)
    pointer, unshared = b.pointer_type(), {"llvm.noalias": ir.UnitAttr.get()}
    kernel.function.attributes["sym_visibility"] = b.attribute("private")
    kernel.function.attributes["arg_attrs"] = b.attribute(
        [unshared if x.type == pointer and name != _SHARED else {} for name, x in arguments.items()]
    )
    fixed = _fixed_words(kernel)
    named = sorted(arguments.keys() - fixed)
    words = {name: position for position, name in enumerate(fixed + named)}
    b.annotate(kernel.module, slots=named)

    def enter(frame: b.Value) -> list[b.Value]:
        values = [_load_word(frame, words[name], x.type) for name, x in arguments.items()]
        returned = b.call(KERNEL, values, results)
        return [b.convert(returned[0], b.integer(64)) if returned else b.constant(0, b.integer(64))]

    with ir.InsertionPoint(kernel.top):
        b.function(ENTRY, [pointer], [b.integer(64)], enter)


def _fixed_words(kernel: Kernel) -> list[str]:
    """The names of the frame's first words, which hold the operands and the constants."""
    names = []
    for number, operand in enumerate(kernel.operands):
        names.append(f"operand{number}.values")
        for level in range(len(operand.loops)):
            names += [f"operand{number}.{part}{level}" for part in ("positions", "coordinates")]
    for number in range(kernel.constant_count):
        names += [f"constant{number}", f"constant{number}.upper"]
    return names


def _slots_to_arguments(kernel: Kernel) -> dict[str, b.Value]:
    arguments: dict[str, b.Value] = {}
    views: dict[str, b.Value] = {}
    for slot in children(kernel.entry, SLOT):
        name, type = slot.attributes["slot"].value, slot.result.type
        if next(iter(slot.result.uses), None) is None:
            slot.erase()
            continue
        if name not in views:
            is_buffer = isinstance(type, ir.MemRefType)
            passed = b.pointer_type() if is_buffer else type
            argument = arguments[name] = kernel.entry.add_argument(passed, ir.Location.unknown())
            with kernel.at_start():
                views[name] = b.as_memref(argument, type.element_type) if is_buffer else argument
        replace(slot, views[name])
    return arguments


def _load_word(frame: b.Value, word: int, type: b.Type) -> b.Value:
    if isinstance(type, ir.ComplexType):
        parts = (_load_word(frame, word + k, type.element_type) for k in range(2))
        return b.op("complex.create", *parts, result=type)
    if type == b.index_type():
        return b.to_index(_load_word(frame, word, b.integer(64)))
    at, element = ir.DenseI32ArrayAttr.get([word]), ir.TypeAttr.get(b.integer(64))
    address = b.op("llvm.getelementptr", frame, rawConstantIndices=at, elem_type=element)
    return b.op("llvm.load", address, result=type, alignment=1)
