"""Choose the `Hints` that tell the passes which code suits the statistics.

The thresholds are judged by `scripts/bench kernels subgraphs`.
"""

from __future__ import annotations

import math
from dataclasses import replace

from galley_mlir.ir.formats import BYTEMAP, DENSE
from galley_mlir.ir.kernel import Hints, ResultForm
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import Sizes
from galley_mlir.physical.schedule.worst_case import worst_case
from galley_mlir.physical.upstream import is_native_aggregate
from galley_mlir.target import Target

_MOST_UNPOLLED = 2**26  # steps between two polls of the cancellation flag
_LITTLE_WORK = 4_000.0  # nanoseconds, or turns, that do not repay LLVM's full optimizer
_REPEATS = 8  # times that dense work counts in a loop's body
_SHORT_JOIN = 2e6  # the same in nanoseconds, for a join of more than `_FEW_OPERANDS`
_FEW_OPERANDS = 3
_LONG_FIBER = 4  # entries, from which unrolling or a panel pays
_FOR_SEVERAL_TOTALS = 1.5  # times as many, if the loop then has several totals to add up

_MOST_FORESEEN = 2**14  # fibers whose lengths the CPU's branch predictor can learn
_PADDED_LENGTHS = (2, 24)  # the least and the most entries in a mean fiber
_RAGGED = 1.5  # the longest fiber over the mean one

_TILES = (8, 16, 32)  # lanes
_SPAN_STEP = 4  # lanes
_MOST_TILED = 256  # the longest row that is cut into tiles without panels
_MOST_MASKED = 1 / 8  # of the shared cache, for an operand that masked loads read
_LARGEST_PANEL = 1 / 4  # of the shared cache, for one tile's width of the wide operands

_PREFETCHED_ABOVE = 4  # times a core's cache, for an operand whose rows are worth asking for
_WHOLE_ABOVE = 1  # times the shared cache, for one whose rows are worth asking for whole
_WHOLE_ROWS = range(34, 129)  # the lengths of such rows: it slows longer ones
_LINE, _SHORT_ROW = 64, 128  # bytes
_STREAMED_FIBER = 64  # entries of a sparse row, from which the next is asked for meanwhile

_KEYS_A_WRITE = 320  # a bytemap's marks that are read in the time that sorting one key takes
_LEAST_KEYS_READ = 4096  # reading its marks takes at least as long as this many do


def add_hints(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Add the hints for speed and for interrupts, and the worst cost that the latter rest on."""
    form, hints = query.form, Hints()
    steps, stretch = worst_case(schedule, form.result)
    if form.tuned:
        hints = _with_prefetching(_innermost_hints(schedule), schedule)
        if not hints.quick and BYTEMAP in form.result.levels and _is_crowded(schedule, form.result):
            hints = replace(hints, crowded=True)
    # Tuned kernels always poll as any loop but the outermost and the innermost starts.
    if (stretch if form.tuned and form.is_divisible else steps) > _MOST_UNPOLLED:
        hints = replace(hints, long=True)
    return replace(query, form=replace(form, hints=hints), worst_cost=steps)


def _innermost_hints(schedule: Schedule) -> Hints:
    sizes, order, innermost = schedule.sizes, schedule.order, schedule.loops[-1]
    turns = max(innermost.visits, schedule.visits(len(order) - 2) * innermost.length)
    repeats = _REPEATS if sizes.goal.blind and innermost.counts else 1
    if repeats * max(schedule.cost, turns) < _LITTLE_WORK:
        return Hints(quick=True)
    # A plan has many joins of many operands, and unrolling gains little among their lookups.
    joined = sum(x.leader is None for x in sizes.operands)
    if not innermost.counts and joined > _FEW_OPERANDS and schedule.cost < _SHORT_JOIN:
        return Hints(quick=True)
    if not innermost.counts:
        is_ragged = _is_ragged(schedule)
        least = _LONG_FIBER * (1 if order[-1] < sizes.nest.rank else _FOR_SEVERAL_TOTALS)
        return Hints(unroll=innermost.length >= least and not is_ragged, padded=is_ragged)
    extent = sizes.extents[order[-1]]
    has_masks = sizes.target.has_masks and _masks_pay(sizes, order)
    is_row_of_sums = len(order) > 1 and order[-1] < sizes.nest.rank <= order[-2]
    is_summed = is_native_aggregate(sizes.nest.op, sizes.nest.body.dtype)
    is_short_row = (order[-1] < sizes.nest.rank or is_summed) and extent <= _TILES[-1]
    is_short_row = is_short_row and not sizes.nest.sweep
    spans = extent >= _SPAN_STEP and (is_row_of_sums or (is_short_row and not has_masks))
    if len(order) == 1 or not (spans or has_masks):
        return Hints()
    tile = next((x for x in _TILES if innermost.length <= x), _TILES[-1])
    hints = Hints(span=_span(extent)) if spans else Hints(tile=tile)
    # Each tile beyond the first repeats the reductions around it, which must not be the outermost.
    has_rows = order[0] < sizes.nest.rank
    if innermost.length <= (_MOST_TILED if has_rows else tile):
        return hints
    if has_rows and len(order) > 2 and _reuses_panels(schedule):
        return replace(hints, panels=True)
    return Hints()


def _is_ragged(schedule: Schedule) -> bool:
    """Whether the innermost loop aggregates many short fibers, whose lengths cannot be foreseen."""
    sizes, index, last = schedule.sizes, schedule.order[-1], len(schedule.order) - 1
    followed = [x for x in sizes.along[index].values() if not x.is_dense]
    if index < sizes.nest.rank or len(followed) != 1 or sizes.nest.body.dtype.kind in "bc":
        return False
    (leader,), fibers = followed, schedule.visits(last - 1)
    if fibers < _MOST_FORESEEN:
        return False
    mean = leader.entries / max(sizes.space(leader.mask & ~(1 << index)), 1)
    if not _PADDED_LENGTHS[0] <= mean <= _PADDED_LENGTHS[1]:
        return False
    return leader.summary.degrees.fanout[leader.indices.index(index)] >= _RAGGED * mean


def is_one_vector(extent: int, target: Target) -> bool:
    """Whether a row of sums of this extent gets the smallest tile, and so needs no loop."""
    return extent <= _TILES[0] and (target.has_masks or extent >= _SPAN_STEP)


def _masks_pay(sizes: Sizes, order: tuple[int, ...]) -> bool:
    """Whether the rows are tiny, or are of small operands that a third loop reads again.

    Masked loads of more than one vector take up to twice as long from beyond the cache.
    """
    most = _MOST_MASKED * sizes.target.shared_entries
    is_cached = len(order) > 2 and all(x.entries <= most for x in sizes.along[order[-1]].values())
    return is_cached or sizes.extents[order[-1]] <= _TILES[0]


def _span(extent: int) -> int:
    """The lanes for the fewest even parts of an extent. No part lacks more than `_SPAN_STEP`.

    The kernel counts on that, so a plan with this hint is for its own extents only.
    """
    parts = -(-extent // _TILES[-1])
    return max(-(-extent // (parts * _SPAN_STEP)), 2) * _SPAN_STEP


def _is_crowded(schedule: Schedule, result: ResultForm) -> bool:
    sizes, order = schedule.sizes, schedule.order
    keys = math.prod(sizes.extents[order[loop]] for loop in result.loops[result.ordered :])
    drains = schedule.visits(result.loops[result.ordered - 1] if result.ordered else -1)
    writes = schedule.visits(result.loops[-1])
    return max(keys, _LEAST_KEYS_READ) * drains <= _KEYS_A_WRITE * writes


def _with_prefetching(hints: Hints, schedule: Schedule) -> Hints:
    """Add each operand that is too large for the cache, and whose rows a sparse loop picks."""
    sizes, row_bytes = schedule.sizes, 0.0
    for number, (operand, layout) in enumerate(zip(sizes.operands, schedule.layouts, strict=True)):
        loops = schedule.loops_of(number)
        if len(loops) < 2 or layout.levels[0] != DENSE or not loops[0] < loops[1]:
            continue
        if operand.leader is not None:
            continue
        if loops[0] == 0 and not sizes.goal.blind:
            continue  # the rows come in order, and few are passed over
        inner = schedule.loops[loops[1]]
        is_plain_row = len(loops) == 2 and inner.counts and inner.length <= _MOST_TILED
        if (
            operand.entries > _PREFETCHED_ABOVE * sizes.target.core_entries
            and not schedule.loops[loops[0]].counts
            and operand.traits.dtype.kind != "c"
            and (layout.levels[1] != DENSE or is_plain_row)
        ):
            hints = replace(hints, prefetch=(*hints.prefetch, number))
            row_bytes = max(row_bytes, is_plain_row * inner.length * operand.traits.dtype.itemsize)
            is_far = operand.size > _WHOLE_ABOVE * sizes.target.shared_entries
            if is_plain_row and is_far and int(inner.length) in _WHOLE_ROWS:
                hints = replace(hints, whole=(*hints.whole, number))
            is_last = len(loops) == 2 and loops[1] == len(schedule.order) - 1
            if is_last and not inner.counts and inner.length >= _STREAMED_FIBER:
                hints = replace(hints, stream=(*hints.stream, number))
    is_short = 0 < row_bytes <= _SHORT_ROW
    return replace(hints, lines=math.ceil(row_bytes / _LINE) + 1) if is_short else hints


def _reuses_panels(schedule: Schedule) -> bool:
    """Whether the result's rows add up many rows of operands that are too wide for the cache."""
    sizes, (first, *_, reduced, last) = schedule.sizes, schedule.order
    if not last < sizes.nest.rank <= reduced or schedule.loops[-2].length < _LONG_FIBER:
        return False
    wide = (x for x in sizes.along[last].values() if not x.mask >> first & 1)
    rows = sum(operand.size for operand in wide) / sizes.extents[last]
    fits = rows * _TILES[-1] <= _LARGEST_PANEL * sizes.target.shared_entries
    return fits and schedule.loops[-2].visits >= _LONG_FIBER * rows
