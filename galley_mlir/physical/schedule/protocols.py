"""Choose each operand's layout, and whether each loop iterates it or looks it up (paper §5.3)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from galley_mlir.ir.formats import BYTEMAP, COMPRESSED, DENSE, HASH, Format
from galley_mlir.ir.kernel import ITERATE, LOCATE, READ_BYTEMAP, READ_HASH, SCATTER, SEARCH, TEST
from galley_mlir.physical import costs
from galley_mlir.physical.schedule.covers import Cover, covers
from galley_mlir.physical.schedule.sizes import Operand, Sizes, mask_of

SKEW = 24
"""A fiber this many times longer than another is better searched than followed."""

_SMALL_BYTEMAP = 1 / 8
"""A bytemap of up to this share of the shared cache is considered, however empty it is."""


class Loop(NamedTuple):
    visits: float
    """The typical number of runs of the loop's body, from mean fiber lengths."""
    length: float
    counts: bool
    """Whether it counts through every coordinate."""


@dataclass
class Schedule:
    layouts: list[Format]
    protocols: list[list[str]]
    loops: list[Loop] = field(default_factory=list)
    short_sides: list[tuple[int, int]] = field(default_factory=list)
    cost: float = 0.0


def choose_protocols(sizes: Sizes, order: tuple[int, ...], *, tuned: bool) -> Schedule:
    chooser = _Chooser(sizes, order, tuned)
    for depth in range(len(order)):
        chooser.plan_loop(depth)
    if tuned:
        chooser.finish_dense_operands()
        chooser.skip_empty_rows()
    return chooser.schedule


def _layout(operand: Operand, order: tuple[int, ...]) -> Format:
    """Sparse operands must be stored in loop order. Dense ones can be read in any."""
    own = operand.traits.format
    in_order = tuple(
        sorted(range(len(operand.indices)), key=lambda d: order.index(operand.indices[d]))
    )
    if operand.is_dense:
        is_scanned_once = operand.mask == mask_of(order[: len(in_order)]) and own.order == in_order
        worth_converting = operand.traits.persistent or not is_scanned_once
        if len(in_order) == 1 or not (operand.can_lead and worth_converting):
            return own
    elif own.order == in_order and not operand.is_coordinate_list:
        return own
    has_rows = len(in_order) > 1 and operand.traits.shape[in_order[0]] <= 4 * operand.entries + 64
    return Format(
        (DENSE if has_rows else COMPRESSED,) + (COMPRESSED,) * (len(in_order) - 1), in_order
    )


_DENSE_VECTOR = Format((DENSE,), (0,))
_SPARSE_VECTOR = Format((COMPRESSED,), (0,))


class _Chooser:
    def __init__(self, sizes: Sizes, order: tuple[int, ...], tuned: bool) -> None:
        self.sizes = sizes
        self.order = order
        self.tuned = tuned
        layouts = [_layout(operand, order) for operand in sizes.operands]
        self.schedule = Schedule(layouts, [[LOCATE] * len(x.levels) for x in layouts])

    def _level(self, number: int, index: int) -> int:
        operand = self.sizes.operands[number]
        return self.schedule.layouts[number].order.index(operand.indices.index(index))

    def _visits(self, depth: int) -> float:
        return self.schedule.loops[depth].visits if depth >= 0 else 1.0

    def plan_loop(self, depth: int) -> None:
        sizes, schedule, index = self.sizes, self.schedule, self.order[depth]
        bound, extent = mask_of(self.order[:depth]), sizes.extents[index]
        fibers = {}
        for number, operand in enumerate(sizes.operands):
            if operand.mask >> index & 1 and operand.stats is not None:
                is_sparse = schedule.layouts[number].levels[self._level(number, index)] != DENSE
                if is_sparse or (len(operand.indices) == 1 and operand.can_lead):
                    fibers[number] = sizes.fiber(number, bound, index)
        choices = covers(sizes.nest.body, extent, fibers.get)
        if self.tuned and not any(cover.counts and not cover.operands for cover in choices):
            choices.append(Cover(frozenset(), extent, True))
        priced = [self._price(depth, cover, fibers) for cover in choices]
        cost, cover, protocols = min(priced, key=lambda choice: choice[0])
        for number, protocol in protocols.items():
            if len(sizes.operands[number].indices) == 1:
                if protocol == LOCATE:
                    schedule.layouts[number] = _DENSE_VECTOR
                elif schedule.layouts[number].is_dense:
                    schedule.layouts[number] = _SPARSE_VECTOR
            schedule.protocols[number][self._level(number, index)] = protocol
        length = min(cover.length, sizes.width(bound, index)) if self.tuned else cover.length
        visits = min(self._visits(depth - 1) * length, sizes.prefix(bound | 1 << index))
        schedule.loops.append(Loop(visits, length, cover.counts))
        schedule.cost += cost
        if self.tuned and depth == len(self.order) - 1:
            self._offer_short_side(depth, protocols, fibers)

    def _price(
        self, depth: int, cover: Cover, fibers: dict[int, float]
    ) -> tuple[float, Cover, dict[int, str]]:
        sizes, starts = self.sizes, self._visits(depth - 1)
        bound, index = mask_of(self.order[:depth]), self.order[depth]
        trips = starts * min(cover.length, sizes.width(bound, index))
        is_merge = len(cover.operands) + cover.counts > 1
        is_streamed = not cover.operands and depth == len(self.order) - 1
        lane = min(max(x.traits.dtype.itemsize for x in sizes.operands) / 8, 1) if fibers else 1
        each = costs.VECTOR_ITERATION * lane if is_streamed else costs.ITERATION
        cost = starts * costs.LOOP_START + trips * (costs.MERGE_STEP if is_merge else each)
        if self.tuned and not is_merge and cover.operands and sizes.runs_once(bound, index):
            cost = starts * costs.SINGLE_TRIP
        if (
            cover.counts
            and not cover.operands
            and fibers
            and not self._is_counted_anyway(depth, fibers)
        ):
            # Counting visits what a leader would skip, and the result may have to test each one.
            cost += trips * costs.ITERATION * (lane**2 if len(self.order) == 1 else 1)
        protocols = {}
        for number, length in fibers.items():
            operand, is_dense = sizes.operands[number], self.schedule.layouts[number].is_dense
            if number in cover.operands or (not self.tuned and not is_dense):
                protocols[number] = ITERATE
                cost += _vector_conversion(operand) if is_dense else 0
            elif is_dense:
                protocols[number] = LOCATE
            else:
                prices = self._lookup_prices(number, depth, length, trips)
                if operand.required and not cover.counts:
                    prices[ITERATE] = (starts * length + trips) * costs.MERGE_STEP
                protocols[number] = min(prices, key=prices.__getitem__)
                cost += prices[protocols[number]]
        return cost, cover, protocols

    def _is_counted_anyway(self, depth: int, fibers: dict[int, float]) -> bool:
        extent = self.sizes.extents[self.order[depth]]
        return all(cover.counts for cover in covers(self.sizes.nest.body, extent, fibers.get))

    def _lookup_prices(
        self, number: int, depth: int, length: float, probes: float
    ) -> dict[str, float]:
        sizes, index = self.sizes, self.order[depth]
        operand, layout = sizes.operands[number], self.schedule.layouts[number]
        level, extent = self._level(number, index), sizes.extents[index]
        above = [operand.indices[dimension] for dimension in layout.order[:level]]
        entries = sizes.nodes(number, mask_of([*above, index]))
        prices = {SEARCH: probes * costs.search(length)}

        if sizes.fits_workspace(extent, 0) and 8 * extent <= sizes.memory / 4:
            scatters = self._visits(self.order.index(above[-1])) if above else 1.0
            spreading = scatters * (costs.LOOP_START + length * costs.SCATTER_ENTRY) * 2
            prices[SCATTER] = spreading + probes * costs.SCATTERED_READ
            if len(operand.indices) == 1:
                prices[LOCATE] = _vector_conversion(operand)

        # A level stored as a bytemap or a hash was meant for lookups, so its table counts less.
        def table(kind: str, cost: float) -> float:
            return operand.amortized(cost + costs.TABLE_START) / (
                8 if layout.levels[level] == kind else 1
            )

        parents = 1.0
        for at, parent in enumerate(above):
            is_dense = layout.levels[at] == DENSE
            parents = (
                parents * sizes.extents[parent]
                if is_dense
                else sizes.nodes(number, mask_of(above[: at + 1]))
            )
        slots = parents * extent
        words = slots / 32
        if words <= max(_SMALL_BYTEMAP * sizes.target.shared_entries, 8 * entries):
            read = costs.BYTEMAP_READ + 2 * costs.miss(words, sizes.target, contiguous=False)
            building = entries * costs.BYTEMAP_TABLE_ENTRY + words
            prices[READ_BYTEMAP] = table(BYTEMAP, building) + probes * read
        prices[READ_HASH] = table(HASH, entries * costs.HASH_TABLE_ENTRY) + probes * (
            costs.HASH_READ + 4 * costs.miss(entries, sizes.target, contiguous=False)
        )
        return prices

    def _offer_short_side(
        self, depth: int, protocols: dict[int, str], fibers: dict[int, float]
    ) -> None:
        operands = self.sizes.operands
        leaders = [number for number, protocol in protocols.items() if protocol == ITERATE]
        probed = [
            n for n, x in protocols.items() if x not in (ITERATE, LOCATE) and operands[n].required
        ]
        if len(leaders) != 1 or not probed or self.schedule.loops[depth].counts:
            return
        leader, shortest = operands[leaders[0]], min(probed, key=fibers.__getitem__)
        longest = leader.summary.degrees.fanout[leader.indices.index(self.order[depth])]
        if longest > SKEW * fibers[shortest] / 2 and self.schedule.cost > 1e5:
            self.schedule.short_sides.append((depth, shortest))

    def skip_empty_rows(self) -> None:
        """A loop that follows the row ends at once anyway, if no other loop comes before it."""
        for number, operand in enumerate(self.sizes.operands):
            layout, protocols = self.schedule.layouts[number], self.schedule.protocols[number]
            if not operand.required or layout.levels[0] != DENSE or DENSE in layout.levels[1:2]:
                continue
            if len(layout.levels) > 1:
                row, column = (operand.indices[dimension] for dimension in layout.order[:2])
                is_next = self.order.index(column) == self.order.index(row) + 1
                is_patchy = self.sizes.nodes(number, 1 << row) < 0.9 * self.sizes.extents[row]
                if is_patchy and not (is_next and protocols[1] == ITERATE):
                    protocols[0] = TEST

    def finish_dense_operands(self) -> None:
        """Skip inner loops at a required operand's fills, and make inner reads contiguous."""
        schedule = self.schedule
        for number, operand in enumerate(self.sizes.operands):
            layout = schedule.layouts[number]
            if layout.levels[-1] != DENSE:
                continue
            last = max(map(self.order.index, operand.indices))
            above = mask_of(self.order[:last])
            length = self.sizes.fiber(number, above, self.order[last]) if operand.required else 0
            is_full = not layout.is_dense and length > 0.9 * self.sizes.extents[self.order[last]]
            if operand.required and last < len(self.order) - 1 and not is_full:
                schedule.protocols[number][-1] = TEST
            dimension = operand.indices.index(self.order[last])
            if layout.is_dense and layout.order[-1] != dimension:
                reads = self._visits(last)
                if reads * operand.strided_read > operand.transposition and math.isfinite(reads):
                    others = tuple(d for d in layout.order if d != dimension)
                    schedule.layouts[number] = Format(layout.levels, (*others, dimension))


def _vector_conversion(operand: Operand) -> float:
    size = operand.size * operand.traits.dtype.itemsize / 8
    return operand.amortized(
        costs.VECTOR_CONVERSION_START + size * costs.DENSE_ENTRY + operand.entries * costs.APPEND
    )
