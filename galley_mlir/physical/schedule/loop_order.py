"""Choose the order of a kernel's loops (paper §5.1).

An order costs the iterations of each of its loops, the transpositions that it forces, and the way
in which it writes the result. A greedy order bounds a dynamic program over sets of indices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from galley_mlir.ir.formats import DENSE
from galley_mlir.physical import costs
from galley_mlir.physical.schedule.covers import covers
from galley_mlir.physical.schedule.hints import is_one_vector
from galley_mlir.physical.schedule.sizes import Operand, Sizes, mask_of
from galley_mlir.physical.upstream import is_native_aggregate

SEARCH_STEPS = 600
"""After this many extensions of an order, the search keeps only the best few of each length."""

_BEAM = 3


class _Prefix(NamedTuple):
    cost: float
    order: tuple[int, ...]
    bound: int
    transposed: int
    """The operands whose stored order the loops have left, as a bit mask."""
    ordered: int
    """The outermost loops, as long as each is one of the result's indices or runs once."""


def choose_loop_order(
    sizes: Sizes,
    wanted_order: tuple[int, ...] | None,
    first: int | None = None,
    *,
    tuned: bool,
) -> tuple[int, ...]:
    """`wanted_order` is the order of dimensions in which the result will be read, if known.

    `first` is an index that must be the outermost.
    """
    count = len(sizes.extents)
    if count == 1:
        return (0,)
    search = _Search(sizes, wanted_order, first, tuned)
    greedy = search.best(beam=1, ceiling=math.inf)
    best = search.best(beam=None, ceiling=greedy.cost if greedy else math.inf) or greedy
    return best.order if best else tuple(range(count))


class _Search:
    def __init__(
        self,
        sizes: Sizes,
        wanted_order: tuple[int, ...] | None,
        first: int | None,
        tuned: bool,
    ) -> None:
        self.first = first
        self.sizes = sizes
        self.wanted_order = wanted_order
        self.tuned = tuned
        self.count = len(sizes.extents)
        self.everything = (1 << self.count) - 1
        self._loops: dict[tuple[int, int], float] = {}
        self._lookups: dict[tuple[int, int], list[tuple[int, float, float]]] = {}

    def best(self, beam: int | None, ceiling: float) -> _Prefix | None:
        frontier = [_Prefix(0.0, (), 0, 0, 0)]
        steps = 0
        for _ in range(self.count):
            table: dict[tuple[int, ...], _Prefix] = {}
            for prefix in frontier:
                for index in range(self.count):
                    if prefix.bound >> index & 1 or not (
                        prefix.order or self.first in (None, index)
                    ):
                        continue
                    steps += 1
                    longer = self._extend(prefix, index)
                    known = table.get(longer[2:])
                    if longer.cost < (known.cost if known else ceiling):
                        table[longer[2:]] = longer
            frontier = sorted(table.values())
            affordable = max((SEARCH_STEPS - steps) // (2 * self.count), _BEAM)
            del frontier[beam or affordable :]
        return frontier[0] if frontier else None

    def _extend(self, prefix: _Prefix, index: int) -> _Prefix:
        sizes = self.sizes
        bound, order = prefix.bound | 1 << index, (*prefix.order, index)
        cost, transposed = prefix.cost + self._loop_cost(prefix.bound, index), prefix.transposed
        for lookup in self._lookups.get((prefix.bound, index), ()):
            cost += self._lookup_cost(prefix.order, *lookup)
        for number, operand in enumerate(sizes.operands):
            if operand.mask >> index & 1 and not operand.is_dense and not transposed >> number & 1:
                level = (operand.mask & prefix.bound).bit_count()
                if operand.stored_order[level] != index and not operand.is_coordinate_list:
                    transposed |= 1 << number
                    cost += operand.transposition
            elif operand.mask >> index & 1 and operand.is_dense and not operand.mask & ~bound:
                cost += self._misses(operand, order, bound)
        is_output = index < sizes.nest.rank
        keeps_order = is_output or self._runs_once(prefix.bound, index)
        ordered = bound if keeps_order and prefix.ordered == prefix.bound else prefix.ordered
        if is_output and not sizes.outputs & ~bound:
            cost += self._write_cost(order, bound, ordered)
        return _Prefix(cost, order, bound, transposed, ordered)

    def _runs_once(self, bound: int, index: int) -> bool:
        return self.tuned and self.sizes.runs_once(bound, index)

    def _is_counted(self, index: int) -> bool:
        return not self._leaders(index)

    def _leaders(self, index: int) -> list[int]:
        return [
            number
            for number, x in enumerate(self.sizes.operands)
            if x.mask >> index & 1 and x.can_lead and not x.is_in_block(index)
        ]

    def _misses(self, operand: Operand, order: tuple[int, ...], bound: int) -> float:
        """A loop over an index that a dense operand lacks goes through the rest of it each time."""
        if operand.size <= self.sizes.target.near_entries:
            return 0.0
        outer = 0
        for index in order:
            if not operand.mask >> index & 1 and not self._runs_once(outer, index):
                break
            outer |= 1 << index
        footprint = self.sizes.space(operand.mask & ~outer)
        each = costs.miss(footprint, self.sizes.target, contiguous=self._is_counted(order[-1]))
        return self.sizes.prefix(bound) * each

    def _loop_cost(self, bound: int, index: int) -> float:
        if (bound, index) not in self._loops:
            self._loops[bound, index] = self._price_loop(bound, index)
        return self._loops[bound, index]

    def _lookup_cost(
        self, order: tuple[int, ...], parents: int, fiber: float, otherwise: float
    ) -> float:
        """A fiber is scattered and wiped again each time that the last of its parents moves."""
        depth = max(depth for depth, index in enumerate(order) if parents >> index & 1)
        scatters = self.sizes.prefix(mask_of(order[: depth + 1]))
        return min(scatters * fiber * costs.SCATTER_ENTRY, otherwise)

    def _unscattered(self, number: int, fiber: float, probes: float) -> float:
        operand = self.sizes.operands[number]
        read = costs.BYTEMAP_READ + 4 * costs.miss(
            operand.entries, operand.target, contiguous=False
        )
        table = operand.amortized(operand.entries * costs.BYTEMAP_TABLE_ENTRY) + probes * read
        return min(table, probes * costs.search(fiber))

    def _trips(self, number: int, bound: int, index: int) -> float:
        """A dense first level is counted through, however few of its rows have entries."""
        operand = self.sizes.operands[number]
        has_rows = not operand.is_dense and operand.traits.format.levels[0] == DENSE
        if has_rows and operand.stored_order[0] == index and not operand.mask & bound:
            return float(self.sizes.extents[index])
        return self.sizes.fiber(number, bound, index)

    def _price_loop(self, bound: int, index: int) -> float:
        sizes = self.sizes
        here = [n for n, operand in enumerate(sizes.operands) if operand.mask >> index & 1]
        fibers = {n: self._trips(n, bound, index) for n in self._leaders(index)}
        cover = covers(sizes.nest.body, sizes.extents[index], fibers.get)[0]
        length = min(cover.length, sizes.width(bound, index)) if self.tuned else cover.length
        visits = sizes.prefix(bound)
        trips = max(visits * length, sizes.prefix(bound | 1 << index))
        if not self.tuned and len(fibers) > 1:
            return visits * (costs.LOOP_START + sum(fibers.values()) * costs.MERGE_STEP) + trips
        self._lookups[bound, index] = [
            (sizes.operands[n].mask & bound, fiber, self._unscattered(n, fiber, trips))
            for n, fiber in fibers.items()
            if n not in cover.operands and sizes.operands[n].mask & bound
        ]
        innermost = bound | 1 << index == self.everything
        each = costs.ITERATION + costs.LOOKUP * (len(fibers) - len(cover.operands))
        if innermost and not fibers:
            each = costs.VECTOR_ITERATION
        cost = visits * costs.LOOP_START + trips * each
        if self._runs_once(bound, index):
            cost = visits * (each - costs.ITERATION + costs.SINGLE_TRIP)
        elif innermost and not fibers and index >= sizes.nest.rank:
            is_sum = is_native_aggregate(sizes.nest.op, sizes.nest.body.dtype)
            cost += visits * (costs.VECTOR_SUM if is_sum else costs.VECTOR_AGGREGATE)
        elif innermost and not fibers and self._is_one_vector(bound, index):
            cost = visits * costs.VECTOR_UPDATE
        for operand in (sizes.operands[n] for n in here if n not in fibers):
            if operand.stored_order[-1] != index and not operand.mask & ~bound & ~(1 << index):
                cost += min(trips * operand.strided_read, operand.transposition)
        return cost

    def _is_one_vector(self, bound: int, index: int) -> bool:
        is_row_of_sums = self.tuned and bool(bound & ~self.sizes.outputs)
        return is_row_of_sums and is_one_vector(self.sizes.extents[index], self.sizes.target)

    def _write_cost(self, order: tuple[int, ...], bound: int, ordered: int) -> float:
        sizes = self.sizes
        writes, size = sizes.prefix(bound), sizes.space(sizes.outputs)
        entries = min(writes, sizes.prefix(sizes.outputs))
        late = sizes.outputs & ~ordered
        is_dense = size <= 4 * entries or size <= 4096
        cost = 0.0
        stored = tuple(index for index in order if index < sizes.nest.rank)
        if self.wanted_order is not None and stored != self.wanted_order:
            cost = entries * (costs.DENSE_ENTRY if is_dense else costs.TRANSPOSED_ENTRY / 2)
        if not late:
            return cost
        has_workspace = sizes.fits_workspace(sizes.space(late), entries)
        if not self.tuned:
            is_native = is_native_aggregate(sizes.nest.op, sizes.nest.body.dtype)
            has_workspace &= late.bit_count() == 1 and bound == self.everything
            if not is_native or not (has_workspace or sizes.fits_workspace(size, 0)):
                return math.inf
        if not has_workspace:
            return cost + writes * costs.HASH_UPDATE + entries * costs.HASH_ENTRY
        is_streamed = self._is_counted(order[-1])
        cost += 2 * writes * costs.miss(sizes.space(late), sizes.target, contiguous=is_streamed)
        is_block = self.tuned and all(self._is_counted(x) for x in order if late >> x & 1)
        if is_streamed and (is_dense or is_block):
            return cost + writes * costs.VECTOR_ITERATION / 2
        if is_dense:
            return cost + writes * costs.DENSE_UPDATE
        return cost + writes * costs.BYTEMAP_UPDATE + entries * costs.BYTEMAP_ENTRY
