"""While a loop adds one long sparse row to the result, ask for the next row at the same pace.

`prefetch_rows` fetches only the ends of a row, and the CPU needs several misses before it follows
the rest. Here the loop runs in strips, and each strip asks for as much of the row to come.

    before: for q in row: ...
    after:  for each strip of 16 in row: prefetch(that part of the next row); for q in strip: ...
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, copy_loop
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import Scope, scopes, scopes_around
from galley_passes.tuning.prefetch_rows import LINE_BITS, prefetch, row_ahead

_STRIP = 16


def stream_rows(kernel: Kernel) -> None:
    for number in () if kernel.short_sides else kernel.hints.stream:
        operand = kernel.operands[number]
        for scope in scopes(kernel, operand.loops[1]):
            loop, picker = scope.loop_operation, scopes_around(scope.marker)[operand.loops[0]]
            is_plain = loop.name == "scf.for" and not len(loop.results)
            if is_plain and list(scope.positions) == [number] and len(picker.positions) == 1:
                with before(loop):
                    _run_in_strips(kernel, loop, picker, number)


def _run_in_strips(kernel: Kernel, loop: b.Operation, picker: Scope, number: int) -> None:
    """Put a loop over whole strips before `loop`, which keeps the rest of the row.

    `picker` is the scope of the outer loop that chooses the row.
    """
    start, stop, _ = loop.operands
    upcoming = b.load_index(kernel.positions(number, 1), row_ahead(kernel, picker, 1))
    distance = b.subtract(upcoming, start)
    buffers = [kernel.coordinates(number, 1)]
    if not kernel.operands[number].ones:
        buffers.append(kernel.values(number))

    def strip(first: b.Value) -> None:
        for buffer in buffers:
            for offset in range(0, _STRIP, LINE_BITS // max(buffer.type.element_type.width, 8)):
                prefetch(buffer, b.add(b.add(first, distance), offset))
        copy_loop(loop, first, b.add(first, _STRIP))

    rest = b.end_of_whole_steps(start, stop, _STRIP)
    b.loop(start, rest, strip, step=_STRIP)
    loop.operands[0] = rest
