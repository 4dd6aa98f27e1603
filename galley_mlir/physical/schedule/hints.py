"""Tell the passes what the statistics say of the innermost loop, for their choice of code."""

from __future__ import annotations

import math

from galley_mlir.ir.formats import BYTEMAP, DENSE
from galley_mlir.ir.kernel import ResultForm
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import Sizes
from galley_mlir.physical.schedule.worst_case import WorstCase

QUICK = "quick"
"""So little work that LLVM's full optimizer would take far longer than it can save."""

UNROLL = "unroll"
PANELS = "panels"

CROWDED = "crowded"
"""A bytemap gets so many writes that reading all its marks costs less than sorting its keys."""

LONG = "long"
"""So much work between two polls of the cancellation flag that every loop must poll it."""

_LITTLE_WORK = 4_000.0
_MOST_UNPOLLED = 2**26
_SHORT_JOIN = 2e6
_FEW_OPERANDS = 3
_LONG_FIBER = 4
_TILES = (8, 16, 32)
_SPAN_STEP = 4
_PREFETCHED_ENTRIES = 2**18
_FAR_ENTRIES = 2**22
_WHOLE_ROWS = range(34, 129)
"""Rows worth asking for whole, from memory. That slows longer ones, and any in the last cache."""

_MOST_TILED = 256
_MOST_MASKED = 2**19
_PANEL_ROWS = 2**15
_STREAMED_FIBER = 64
_KEYS_A_WRITE = 320
_LEAST_KEYS_READ = 4096


def polling_hints(worst: WorstCase, *, tuned: bool) -> tuple[str, ...]:
    """Tuned kernels always poll as any loop but the outermost and the innermost starts."""
    unpolled = worst.stretch if tuned else worst.steps
    return (LONG,) if unpolled > _MOST_UNPOLLED else ()


def choose_hints(
    sizes: Sizes, order: tuple[int, ...], schedule: Schedule, *, has_masks: bool
) -> tuple[str, ...]:
    """Hints change speed and the order of floating-point sums, and nothing else."""
    if max(schedule.cost, schedule.loops[-1].visits) < _LITTLE_WORK:
        return (QUICK,)
    innermost = schedule.loops[-1]
    # A plan has many joins of many operands, and unrolling gains little among their lookups.
    if not innermost.counts and len(sizes.operands) > _FEW_OPERANDS and schedule.cost < _SHORT_JOIN:
        return (QUICK,)
    if not innermost.counts:
        return (UNROLL,) if innermost.length >= _LONG_FIBER else ()
    extent = sizes.extents[order[-1]]
    is_row_of_sums = len(order) > 1 and order[-1] < sizes.nest.rank <= order[-2]
    spans = is_row_of_sums and extent >= _SPAN_STEP
    if len(order) == 1 or not (spans or (has_masks and _masks_pay(sizes, order))):
        return ()
    tile = next((x for x in _TILES if innermost.length <= x), _TILES[-1])
    hint = f"span{_span(extent)}" if spans else f"tile{tile}"
    # Each tile beyond the first repeats the reductions around it, which must not be the outermost.
    has_rows = order[0] < sizes.nest.rank
    if innermost.length <= (_MOST_TILED if has_rows else tile):
        return (hint,)
    if has_rows and len(order) > 2 and _reuses_panels(sizes, order, schedule):
        return (hint, PANELS)
    return ()


def is_one_vector(extent: int, *, has_masks: bool) -> bool:
    """Whether a row of sums of this extent gets the smallest tile, and so needs no loop."""
    return extent <= _TILES[0] and (has_masks or extent >= _SPAN_STEP)


def _masks_pay(sizes: Sizes, order: tuple[int, ...]) -> bool:
    """Masked loads of more than one vector take up to twice as long from beyond the cache.

    So they are for tiny rows, and for rows of small operands that a third loop reads again.
    """
    rows = (x for x in sizes.operands if x.mask >> order[-1] & 1)
    is_cached = len(order) > 2 and all(x.entries <= _MOST_MASKED for x in rows)
    return is_cached or sizes.extents[order[-1]] <= _TILES[0]


def _span(extent: int) -> int:
    """The lanes for the fewest even parts of an extent. No part lacks more than `_SPAN_STEP`.

    The kernel counts on that, so a plan with this hint is for its own extents only.
    """
    parts = -(-extent // _TILES[-1])
    return max(-(-extent // (parts * _SPAN_STEP)), 2) * _SPAN_STEP


def workspace_hints(
    sizes: Sizes, order: tuple[int, ...], schedule: Schedule, result: ResultForm
) -> tuple[str, ...]:
    if BYTEMAP not in result.levels:
        return ()
    keys = math.prod(sizes.extents[order[loop]] for loop in result.loops[result.ordered :])
    drains = schedule.loops[result.loops[result.ordered - 1]].visits if result.ordered else 1.0
    writes = schedule.loops[result.loops[-1]].visits
    return (CROWDED,) if max(keys, _LEAST_KEYS_READ) * drains <= _KEYS_A_WRITE * writes else ()


def prefetch_hints(sizes: Sizes, order: tuple[int, ...], schedule: Schedule) -> tuple[str, ...]:
    """For each operand that is too large for the cache, and whose rows a sparse loop picks."""
    hints = []
    for number, (operand, layout) in enumerate(zip(sizes.operands, schedule.layouts, strict=True)):
        loops = [order.index(operand.indices[dimension]) for dimension in layout.order]
        if len(loops) < 2 or layout.levels[0] != DENSE or not 0 < loops[0] < loops[1]:
            continue
        inner = schedule.loops[loops[1]]
        is_plain_row = len(loops) == 2 and inner.counts and inner.length <= _MOST_TILED
        if (
            operand.entries > _PREFETCHED_ENTRIES
            and not schedule.loops[loops[0]].counts
            and operand.traits.dtype.kind != "c"
            and (layout.levels[1] != DENSE or is_plain_row)
        ):
            hints.append(f"prefetch{number}")
            if is_plain_row and operand.size > _FAR_ENTRIES and int(inner.length) in _WHOLE_ROWS:
                hints.append(f"whole{number}")
            is_last = len(loops) == 2 and loops[1] == len(order) - 1
            if is_last and not inner.counts and inner.length >= _STREAMED_FIBER:
                hints.append(f"stream{number}")
    return tuple(hints)


def _reuses_panels(sizes: Sizes, order: tuple[int, ...], schedule: Schedule) -> bool:
    """Whether the result's rows add up many rows of operands that are too wide for the cache."""
    *_, reduced, last = order
    if not last < sizes.nest.rank <= reduced or schedule.loops[-2].length < _LONG_FIBER:
        return False
    wide = (x for x in sizes.operands if x.mask >> last & 1 and not x.mask >> order[0] & 1)
    rows = sum(operand.size for operand in wide) / sizes.extents[last]
    return rows <= _PANEL_ROWS and schedule.loops[-2].visits >= _LONG_FIBER * rows
