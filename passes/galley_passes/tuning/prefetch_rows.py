"""Ask for the rows of a large operand a few turns before a sparse loop comes to them.

In `A[i,j] * B[j,k]` each entry of `A` picks a row of `B`, and the CPU cannot guess which. The
coordinates to come are at hand, even past the end of the fiber. A sparse row takes two steps:
first its position, and then both ends of its entries, since even a short row may span two lines.
Of a dense row, the first few lines are asked for, or all where the plan says `whole`.

    before: for p in fiber: use(B[coordinates[p]])
    after:  for p in fiber: prefetch(B[coordinates[p + 16]]); use(B[coordinates[p]])
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import Scope, scopes

_AHEAD = 16
_DENSE_AHEAD = 32
"""A dense row takes a few nanoseconds, so it needs more turns to cover a trip to memory."""

LINE_BITS = 512
_LINES = 5


def prefetch_rows(kernel: Kernel) -> None:
    for number in kernel.hints.prefetch:
        for scope in scopes(kernel, kernel.operands[number].loops[0]):
            if len(scope.positions) == 1:
                with scope.at_start():
                    _prefetch_row(kernel, scope, number)


def row_ahead(kernel: Kernel, scope: Scope, turns: int) -> b.Value:
    """The coordinate that the scope's loop, which follows one level, has so many turns later."""
    ((leader, position),) = scope.positions.items()
    level = kernel.operands[leader].loops.index(scope.loop)
    last = b.subtract(kernel.size(f"operand{leader}.level{level}.count"), 1)
    return b.load_index(kernel.coordinates(leader, level), b.minimum(b.add(position, turns), last))


def _prefetch_row(kernel: Kernel, scope: Scope, number: int) -> None:
    operand, values = kernel.operands[number], kernel.values(number)
    if operand.levels[1] == "dense":
        width = kernel.extent(operand.loops[1])
        first = b.multiply(row_ahead(kernel, scope, _DENSE_AHEAD), width)
        line = LINE_BITS // values.type.element_type.width

        def prefetch_at(offset: b.Value | int) -> None:
            prefetch(values, b.add(first, b.minimum(b.subtract(width, 1), offset)))

        for offset in range(0, (kernel.hints.lines or _LINES) * line, line):
            prefetch_at(offset)
        if number in kernel.hints.whole:
            b.loop(b.index(_LINES * line), b.add(width, line - 1), prefetch_at, step=line)
        return
    positions = kernel.positions(number, 1)
    prefetch(positions, row_ahead(kernel, scope, 2 * _AHEAD))
    ahead = row_ahead(kernel, scope, _AHEAD)
    start, stop = (b.load_index(positions, b.add(ahead, side)) for side in (0, 1))
    for end in (start, b.subtract(stop, 1)):
        prefetch(kernel.coordinates(number, 1), end)
        if len(operand.levels) == 2 and not operand.ones:
            prefetch(values, end)


def prefetch(buffer: b.Value, position: b.Value) -> None:
    keep = ir.IntegerAttr.get(b.integer(32), 3)
    operands = [buffer, position]
    b.create("memref.prefetch", operands, isWrite=False, localityHint=keep, isDataCache=True)
