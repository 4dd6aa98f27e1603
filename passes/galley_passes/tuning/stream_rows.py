"""While a loop adds one long sparse row to the result, ask for the next row at the same pace.

`prefetch_rows` fetches only the ends of a row, and the CPU needs several misses before it follows
the rest. Here the loop runs in strips, and each strip asks for as much of the row to come.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before
from galley_passes.support.scopes import Scope, scopes, scopes_around
from galley_passes.tuning.prefetch_rows import LINE_BITS, row_ahead, touch

_STRIP = 16


def stream_rows(kernel: Kernel) -> None:
    for number, operand in enumerate(kernel.operands):
        if number not in kernel.hints.stream or kernel.short_sides:
            continue
        for scope in scopes(kernel, operand.loops[1]):
            loop, picker = scope.loop_operation, scopes_around(scope.marker)[operand.loops[0]]
            is_plain = loop.name == "scf.for" and not len(loop.results)
            if is_plain and list(scope.positions) == [number] and len(picker.positions) == 1:
                with before(loop):
                    _run_in_strips(kernel, loop, picker, number)


def _run_in_strips(kernel: Kernel, loop: b.Operation, picker: Scope, number: int) -> None:
    """The loop itself is left with the entries after the last whole strip."""
    start, stop, _ = loop.operands
    upcoming = b.load_index(kernel.positions(number, 1), row_ahead(kernel, picker, 1))
    distance = b.subtract(upcoming, start)
    buffers = [kernel.coordinates(number, 1)]
    if not kernel.operands[number].ones:
        buffers.append(kernel.values(number))

    def strip(first: b.Value) -> None:
        for buffer in buffers:
            for offset in range(0, _STRIP, LINE_BITS // max(buffer.type.element_type.width, 8)):
                touch(buffer, b.add(b.add(first, distance), offset))
        last = b.add(first, _STRIP)
        copy = loop.clone(ir.InsertionPoint.current).operation
        copy.operands[0], copy.operands[1] = first, last

    whole = b.bit_and(b.maximum(b.subtract(stop, start), 0), -_STRIP)
    rest = b.add(start, whole)
    b.loop(start, rest, strip, step=_STRIP)
    loop.operands[0] = rest
