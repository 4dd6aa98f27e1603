"""Tell the passes what the statistics say of the innermost loop, for their choice of code."""

from __future__ import annotations

from galley_mlir.ir.kernel import ResultForm
from galley_mlir.physical.protocols import Schedule

QUICK = "quick"
"""So little work that LLVM's full optimizer would take far longer than it can save."""

UNROLL = "unroll"

_LITTLE_WORK = 4_000.0
_LONG_FIBER = 4
_TILES = (8, 16, 32)
_MOST_TILED = 256


def choose_hints(schedule: Schedule, result: ResultForm, *, has_masks: bool) -> tuple[str, ...]:
    """Hints change speed and the order of floating-point sums, and are right for any extents."""
    if schedule.cost < _LITTLE_WORK:
        return (QUICK,)
    innermost = schedule.loops[-1]
    if not innermost.counts:
        return (UNROLL,) if innermost.length >= _LONG_FIBER else ()
    # Each tile beyond the first repeats the reductions around it, which must not be the outermost.
    longest = _MOST_TILED if 0 in result.loops else _TILES[-1]
    if has_masks and len(schedule.loops) > 1 and innermost.length <= longest:
        return (f"tile{next((x for x in _TILES if innermost.length <= x), _TILES[-1])}",)
    return ()
