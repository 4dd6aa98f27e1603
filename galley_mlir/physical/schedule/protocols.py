"""Choose each operand's layout, and whether each loop iterates it or looks it up (paper §5.3)."""

from __future__ import annotations

import math
from typing import NamedTuple

from galley_mlir.ir import kernel
from galley_mlir.ir.formats import BYTEMAP, COMPRESSED, DENSE, HASH, Format
from galley_mlir.ir.kernel import ITERATE, LOCATE, SHARED, SPARSE_LOOKUPS, TEST
from galley_mlir.physical import costs
from galley_mlir.physical.schedule.covers import Cover, covers
from galley_mlir.physical.schedule.sizes import SizedOperand, Sizes, mask_of

SKEW = 24
"""A fiber this many times longer than another is better searched than followed."""

_SMALL_BYTEMAP = 1 / 8
"""A bytemap of up to this share of the shared cache is considered, however empty it is."""


class LoopSize(NamedTuple):
    """How often a loop runs, and for how many turns each time."""

    visits: float
    """The typical number of runs of the loop's body, from mean fiber lengths."""
    length: float
    counts: bool
    """Whether it counts through every coordinate."""


class Schedule:
    """A loop order, and how the loops read each operand. `choose_protocols` fills it in."""

    def __init__(self, sizes: Sizes, order: tuple[int, ...]) -> None:
        self.sizes, self.order = sizes, order
        self.result_loops = tuple(k for k, index in enumerate(order) if index < sizes.nest.rank)
        self.layouts = [_layout(operand, order) for operand in sizes.operands]
        self.protocols = [[LOCATE] * len(layout.levels) for layout in self.layouts]
        self.loops: list[LoopSize] = []
        self.short_sides: list[tuple[int, int]] = []
        self.cost = 0.0

    def level(self, number: int, index: int) -> int:
        """The level at which an operand's layout has this index."""
        return self.layouts[number].order.index(self.sizes.operands[number].indices.index(index))

    def loops_of(self, number: int) -> tuple[int, ...]:
        """The loop that binds each level of an operand's layout."""
        indices = self.sizes.operands[number].indices
        return tuple(self.order.index(indices[d]) for d in self.layouts[number].order)

    def visits(self, depth: int) -> float:
        """How often a loop's body runs, where -1 stands for the kernel's."""
        return self.loops[depth].visits if depth >= 0 else 1.0


def choose_protocols(sizes: Sizes, order: tuple[int, ...]) -> Schedule:
    schedule = Schedule(sizes, order)
    for depth in range(len(order)):
        _plan_loop(schedule, depth)
    if sizes.tuned:
        _finish_dense_operands(schedule)
        _skip_empty_rows(schedule)
        _follow_leaders(schedule)
    return schedule


def _layout(operand: SizedOperand, order: tuple[int, ...]) -> Format:
    """The layout to read an operand in: a sparse one in loop order, a dense one in any."""
    own = operand.traits.format
    in_order = tuple(operand.indices.index(index) for index in order if operand.mask >> index & 1)
    if operand.is_dense:
        is_scanned_once = operand.mask == mask_of(order[: len(in_order)]) and own.order == in_order
        worth_converting = operand.traits.persistent or not is_scanned_once
        if len(in_order) == 1 or not (operand.can_lead and worth_converting):
            return own
    elif own.order == in_order and not operand.is_coordinate_list:
        return own
    has_rows = len(in_order) > 1 and operand.traits.shape[in_order[0]] <= 4 * operand.entries + 64
    first = DENSE if has_rows else COMPRESSED
    return Format((first,) + (COMPRESSED,) * (len(in_order) - 1), in_order)


def _plan_loop(schedule: Schedule, depth: int) -> None:
    """Add the loop at this depth, with the cheapest choice of operands for it to follow."""
    sizes, order, index = schedule.sizes, schedule.order, schedule.order[depth]
    bound, extent = mask_of(order[:depth]), sizes.extents[index]
    fibers = {}
    for number, operand in sizes.along[index].items():
        is_sparse = schedule.layouts[number].levels[schedule.level(number, index)] != DENSE
        if operand.can_lead and (is_sparse or len(operand.indices) == 1):
            fibers[number] = sizes.fiber(number, bound, index)
    choices = covers(sizes.nest.body, extent, fibers)
    can_skip = not all(cover.counts for cover in choices)
    if sizes.tuned and not any(cover.counts and not cover.operands for cover in choices):
        choices.append(Cover(frozenset(), extent, True))
    priced = [_price(schedule, depth, cover, fibers, can_skip) for cover in choices]
    cost, cover, protocols = min(priced, key=lambda choice: choice[0])
    for number, protocol in protocols.items():
        is_vector = len(sizes.operands[number].indices) == 1
        if is_vector and (protocol == LOCATE) != schedule.layouts[number].is_dense:
            schedule.layouts[number] = Format((DENSE if protocol == LOCATE else COMPRESSED,), (0,))
        schedule.protocols[number][schedule.level(number, index)] = protocol
    length = min(cover.length, sizes.width(bound, index)) if sizes.tuned else cover.length
    visits = min(schedule.visits(depth - 1) * length, sizes.prefix(bound | 1 << index))
    schedule.loops.append(LoopSize(visits, length, cover.counts))
    schedule.cost += cost
    if sizes.tuned and depth == len(order) - 1 and not cover.counts:
        _offer_short_side(schedule, protocols, fibers)


def _price(
    schedule: Schedule, depth: int, cover: Cover, fibers: dict[int, float], can_skip: bool
) -> tuple[float, Cover, dict[int, str]]:
    """The cost of a loop that follows this cover, and the best protocol for each fiber.

    `can_skip` tells whether some cover need not count through every coordinate.
    """
    sizes, order, starts = schedule.sizes, schedule.order, schedule.visits(depth - 1)
    bound, index = mask_of(order[:depth]), order[depth]
    trips = starts * min(cover.length, sizes.width(bound, index))
    is_merge = len(cover.operands) + cover.counts > 1
    is_streamed = not cover.operands and depth == len(order) - 1
    lane = min(max(x.traits.dtype.itemsize for x in sizes.operands) / 8, 1) if fibers else 1
    each = costs.VECTOR_ITERATION * lane if is_streamed else costs.ITERATION
    cost = starts * costs.LOOP_START + trips * (costs.MERGE_STEP if is_merge else each)
    if sizes.tuned and not is_merge and cover.operands and sizes.runs_once(bound, index):
        cost = starts * costs.SINGLE_TRIP
    if can_skip and cover.counts and not cover.operands:
        # Counting visits what a leader would skip, and the result may have to test each one.
        cost += trips * costs.ITERATION * (lane**2 if len(order) == 1 else 1)
        if (skipping := _cost_of_skipping(schedule, depth, fibers)) is not None:
            cost = skipping
    protocols = {}
    for number, length in fibers.items():
        operand, is_dense = sizes.operands[number], schedule.layouts[number].is_dense
        if number in cover.operands or (not sizes.tuned and not is_dense):
            protocols[number] = ITERATE
            cost += _vector_conversion(operand) if is_dense else 0
        elif is_dense:
            protocols[number] = LOCATE
        else:
            prices = _lookup_prices(schedule, number, depth, length, trips)
            if operand.required and not cover.counts:
                prices[ITERATE] = (starts * length + trips) * costs.MERGE_STEP
            protocols[number] = min(prices, key=prices.__getitem__)
            cost += prices[protocols[number]]
    return cost, cover, protocols


def _cost_of_skipping(schedule: Schedule, depth: int, fibers: dict[int, float]) -> float | None:
    """The cost of an outermost sum that passes over a dense vector's fills in blocks, if it can."""
    sizes, order = schedule.sizes, schedule.order
    if depth or len(order) == 1 or not (sizes.tuned and 0 < sizes.nest.rank <= order[0]):
        return None
    vectors = [sizes.operands[number] for number in fibers]
    if not all(x.is_dense and x.required and x.traits.dtype.kind != "c" for x in vectors):
        return None
    scanned = vectors[0].size * vectors[0].traits.dtype.itemsize
    return scanned * costs.SKIPPED_BYTE + vectors[0].entries * costs.ITERATION


def _lookup_prices(
    schedule: Schedule, number: int, depth: int, length: float, probes: float
) -> dict[str, float]:
    """The cost of each protocol that can probe an operand's fibers, of this mean length."""
    sizes, order, index = schedule.sizes, schedule.order, schedule.order[depth]
    operand, layout = sizes.operands[number], schedule.layouts[number]
    level, extent = schedule.level(number, index), sizes.extents[index]
    above = [operand.indices[dimension] for dimension in layout.order[:level]]
    entries = sizes.nodes(number, mask_of([*above, index]))
    prices = {kernel.SEARCH: probes * costs.search(length)}

    if sizes.fits_workspace(extent, 0) and 8 * extent <= sizes.goal.memory / 4:
        scatters = schedule.visits(order.index(above[-1])) if above else 1.0
        spreading = scatters * (costs.LOOP_START + length * costs.SCATTER_ENTRY) * 2
        prices[kernel.SCATTER] = spreading + probes * costs.SCATTERED_READ
        if len(operand.indices) == 1 and (operand.traits.persistent or not sizes.goal.blind):
            prices[LOCATE] = _vector_conversion(operand)

    # A level stored as a bytemap or a hash was meant for lookups, so its table counts less.
    def table(kind: str, cost: float) -> float:
        discount = 8 if layout.levels[level] == kind else 1
        return operand.amortized(cost + costs.TABLE_START) / discount

    parents = 1.0
    for at, parent in enumerate(above):
        if layout.levels[at] == DENSE:
            parents *= sizes.extents[parent]
        else:
            parents = sizes.nodes(number, mask_of(above[: at + 1]))
    words = parents * extent / 32
    if words <= max(_SMALL_BYTEMAP * sizes.target.shared_entries, 8 * entries):
        read = costs.BYTEMAP_READ + 2 * costs.miss(words, sizes.target, contiguous=False)
        building = entries * costs.BYTEMAP_TABLE_ENTRY + words
        prices[kernel.READ_BYTEMAP] = table(BYTEMAP, building) + probes * read
    read = costs.HASH_READ + 4 * costs.miss(entries, sizes.target, contiguous=False)
    prices[kernel.READ_HASH] = table(HASH, entries * costs.HASH_TABLE_ENTRY) + probes * read
    return prices


def _offer_short_side(schedule: Schedule, chosen: dict[int, str], fibers: dict[int, float]) -> None:
    """Let the kernel follow a looked-up fiber where the leader's is far longer, as at a hub."""
    operands, index = schedule.sizes.operands, schedule.order[-1]
    leaders = [number for number, protocol in chosen.items() if protocol == ITERATE]
    probed = [n for n, x in chosen.items() if x in SPARSE_LOOKUPS and operands[n].required]
    if len(leaders) != 1 or not probed:
        return
    leader, shortest = operands[leaders[0]], min(probed, key=fibers.__getitem__)
    longest = leader.summary.degrees.fanout[leader.indices.index(index)]
    if longest > SKEW * fibers[shortest] / 2 and schedule.cost > 1e5:
        schedule.short_sides.append((len(schedule.order) - 1, shortest))


def _follow_leaders(schedule: Schedule) -> None:
    """Give each twin its leader's layout. A loop that turned to another fiber would lose them."""
    for number, operand in enumerate(schedule.sizes.operands):
        if operand.leader is not None:
            schedule.layouts[number] = layout = schedule.layouts[operand.leader]
            schedule.protocols[number] = [LOCATE if x == DENSE else SHARED for x in layout.levels]
            schedule.short_sides.clear()


def _skip_empty_rows(schedule: Schedule) -> None:
    """Test for an operand's empty rows, unless the next loop follows them and so ends at once."""
    sizes, order = schedule.sizes, schedule.order
    for number, operand in enumerate(sizes.operands):
        layout, protocols = schedule.layouts[number], schedule.protocols[number]
        has_rows = len(layout.levels) > 1 and layout.levels[0] == DENSE != layout.levels[1]
        if operand.required and has_rows:
            row, column = schedule.loops_of(number)[:2]
            is_patchy = sizes.nodes(number, 1 << order[row]) < 0.9 * sizes.extents[order[row]]
            if is_patchy and not (column == row + 1 and protocols[1] == ITERATE):
                protocols[0] = TEST


def _finish_dense_operands(schedule: Schedule) -> None:
    """Skip inner loops at a required operand's fills, and make inner reads contiguous."""
    sizes, order = schedule.sizes, schedule.order
    for number, operand in enumerate(sizes.operands):
        layout = schedule.layouts[number]
        if layout.levels[-1] != DENSE:
            continue
        last = max(map(order.index, operand.indices))
        if operand.required and last < len(order) - 1:
            length = sizes.fiber(number, mask_of(order[:last]), order[last])
            if layout.is_dense or length <= 0.9 * sizes.extents[order[last]]:
                schedule.protocols[number][-1] = TEST
        dimension = operand.indices.index(order[last])
        if layout.is_dense and layout.order[-1] != dimension:
            reads = schedule.visits(last)
            if reads * operand.strided_read > operand.transposition and math.isfinite(reads):
                others = tuple(d for d in layout.order if d != dimension)
                schedule.layouts[number] = Format(layout.levels, (*others, dimension))


def _vector_conversion(operand: SizedOperand) -> float:
    if not operand.is_dense and operand.entries == operand.size:
        return 0.0  # its values are the dense vector
    size = operand.size * operand.traits.dtype.itemsize / 8
    return operand.amortized(
        costs.VECTOR_CONVERSION_START + size * costs.DENSE_ENTRY + operand.entries * costs.APPEND
    )
