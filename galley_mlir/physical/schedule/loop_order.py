"""Choose the order of a kernel's loops (paper §5.1).

An order costs the iterations of each of its loops, the transpositions that it forces, and the way
in which it writes the result. A greedy order bounds a dynamic program over sets of indices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.precision import MOST_NARROW_TERMS, wider
from galley_mlir.ir.verbs import Scan
from galley_mlir.physical import costs
from galley_mlir.physical.schedule.covers import covers
from galley_mlir.physical.schedule.hints import is_one_vector
from galley_mlir.physical.schedule.sizes import SizedOperand, Sizes, mask_of
from galley_mlir.physical.upstream import is_native_aggregate

_SEARCH_STEPS = 600
"""After this many extensions of an order, the search keeps only the best few of each length."""

_BEAM = 3

_SWEEP_DETOUR = 3
"""Loops may cost this many times the best, if that spares storing all that a top-k drops."""

_ONE_TILE = range(8, 33)
"""The extents of a row of sums that takes a few vectors, and no loop."""

_Probe = tuple[int, float, float]
"""A looked-up fiber: the indices that pick it, its length, and its cost if it is not scattered."""


class _OuterLoops(NamedTuple):
    """The outer loops of an order. Of those that agree from `bound` on, the cheapest is kept."""

    cost: float
    order: tuple[int, ...]
    bound: int
    transposed: int
    """The operands whose stored order the loops have left, as a bit mask."""
    ordered: int
    """The outermost loops, as long as each is one of the result's indices or runs once."""


def choose_loop_order(sizes: Sizes) -> tuple[int, ...]:
    """The nest's indices from the outermost loop: as the goal dictates, or the cheapest found."""
    names, given = [index.name for index in sizes.nest.indices], sizes.goal.loop_order
    first = _fiber_indices(sizes)
    if sorted(given) == sorted(set(names)) == sorted(names) and not first:
        return tuple(map(names.index, given))
    if len(names) == 1:
        return (0,)
    best = _OrderSearch(sizes, first).cheapest()
    return best.order if best else tuple(sorted(range(len(names)), key=lambda x: ~first >> x & 1))


def suits_sweep(sizes: Sizes) -> bool:
    """Whether loops that finish one fiber at a time cost little more than the best of all."""
    fused, free = (_OrderSearch(sizes, first).cheapest() for first in (_fiber_indices(sizes), 0))
    return not free or (fused is not None and fused.cost <= _SWEEP_DETOUR * free.cost)


def _fiber_indices(sizes: Sizes) -> int:
    """The indices that pick a sweep's fiber, whose loops must lead. A dense scan needs none to."""
    sweep = sizes.nest.sweep
    if sweep is None or (isinstance(sweep.verb, Scan) and sizes.nest.body.fill is None):
        return 0
    return sizes.outputs & ~(1 << sweep.loop)


class _OrderSearch:
    def __init__(self, sizes: Sizes, first: int) -> None:
        self.sizes, self.tuned, self.first = sizes, sizes.tuned, first
        self.is_sum = is_native_aggregate(sizes.nest.op, sizes.nest.body.dtype)
        goal, indices = sizes.goal, sizes.nest.indices
        natural = tuple(range(sizes.nest.rank)) if goal.is_output else None
        self.wanted_order = goal.format.order if goal.format else natural
        """The order of dimensions in which the result will be read, if known."""
        has_first = self.tuned and goal.outermost in indices
        self.firsts = [indices.index(goal.outermost)] if has_first else range(len(indices))
        if first and not any(first >> index & 1 for index in self.firsts):
            self.firsts = range(len(indices))
        self.count = len(sizes.extents)
        self.leaders = [
            [number for number, x in along.items() if x.can_lead and not x.is_in_block(index)]
            for index, along in enumerate(sizes.along)
        ]
        """For each index, the operands whose entries its loop could follow. If none, it counts."""
        self._loops: dict[tuple[int, int], tuple[float, list[_Probe]]] = {}

    def cheapest(self) -> _OuterLoops | None:
        greedy = self.best(beam=1, ceiling=math.inf)
        return self.best(beam=None, ceiling=greedy.cost if greedy else math.inf) or greedy

    def best(self, beam: int | None, ceiling: float) -> _OuterLoops | None:
        """The cheapest order below `ceiling`. It keeps `beam` of each length, or all it can."""
        frontier = [_OuterLoops(0.0, (), 0, 0, 0)]
        steps = 0
        for _ in range(self.count):
            table: dict[tuple[int, ...], _OuterLoops] = {}
            for prefix in frontier:
                allowed = self.first & ~prefix.bound or ~prefix.bound
                for index in range(self.count) if prefix.order else self.firsts:
                    if not allowed >> index & 1:
                        continue
                    steps += 1
                    longer = self._extend(prefix, index)
                    known = table.get(longer[2:])
                    if longer.cost < (known.cost if known else ceiling):
                        table[longer[2:]] = longer
            frontier = sorted(table.values())
            affordable = max((_SEARCH_STEPS - steps) // (2 * self.count), _BEAM)
            del frontier[beam or affordable :]
        return frontier[0] if frontier else None

    def _extend(self, prefix: _OuterLoops, index: int) -> _OuterLoops:
        sizes = self.sizes
        bound, order = prefix.bound | 1 << index, (*prefix.order, index)
        if (key := (prefix.bound, index)) not in self._loops:
            self._loops[key] = self._price_loop(*key)
        own_cost, lookups = self._loops[key]
        cost, transposed = prefix.cost + own_cost, prefix.transposed
        for lookup in lookups:
            cost += self._lookup_cost(prefix.order, lookup)
        for number, operand in sizes.along[index].items():
            if not operand.is_dense and not transposed >> number & 1:
                level = (operand.mask & prefix.bound).bit_count()
                if operand.stored_order[level] != index and not operand.is_coordinate_list:
                    transposed |= 1 << number
                    cost += operand.transposition
            elif operand.is_dense and not operand.mask & ~bound:
                cost += self._misses(operand, order, bound)
        is_output = index < sizes.nest.rank
        keeps_order = is_output or self._runs_once(prefix.bound, index)
        ordered = bound if keeps_order and prefix.ordered == prefix.bound else prefix.ordered
        if is_output and not sizes.outputs & ~bound:
            cost += self._write_cost(order, bound, ordered)
        return _OuterLoops(cost, order, bound, transposed, ordered)

    def _runs_once(self, bound: int, index: int) -> bool:
        return self.tuned and self.sizes.runs_once(bound, index)

    def _misses(self, operand: SizedOperand, order: tuple[int, ...], bound: int) -> float:
        """The cache misses of a dense operand, which each loop over another index reads anew."""
        if operand.size <= self.sizes.target.near_entries:
            return 0.0
        outer = 0
        for index in order:
            if not operand.mask >> index & 1 and not self._runs_once(outer, index):
                break
            outer |= 1 << index
        footprint = self.sizes.space(operand.mask & ~outer)
        each = costs.miss(footprint, self.sizes.target, contiguous=not self.leaders[order[-1]])
        return self.sizes.prefix(bound) * each

    def _lookup_cost(self, order: tuple[int, ...], probe: _Probe) -> float:
        """The cost of probes. A fiber is scattered anew whenever the last of its parents moves."""
        parents, fiber, otherwise = probe
        depth = max(depth for depth, index in enumerate(order) if parents >> index & 1)
        scatters = self.sizes.prefix(mask_of(order[: depth + 1]))
        return min(scatters * fiber * costs.SCATTER_ENTRY, otherwise)

    def _unscattered(self, number: int, fiber: float, probes: float) -> float:
        """The cost of probing a bytemap or of searching, whichever is less."""
        operand = self.sizes.operands[number]
        miss = costs.miss(operand.entries, operand.target, contiguous=False)
        read = costs.BYTEMAP_READ + 4 * miss
        table = operand.amortized(operand.entries * costs.BYTEMAP_TABLE_ENTRY) + probes * read
        return min(table, probes * costs.search(fiber))

    def _trips(self, number: int, bound: int, index: int) -> float:
        """The turns of a loop that follows the operand. It counts through a dense first level."""
        operand = self.sizes.operands[number]
        has_rows = not operand.is_dense and operand.traits.format.levels[0] == DENSE
        if has_rows and operand.stored_order[0] == index and not operand.mask & bound:
            return float(self.sizes.extents[index])
        return self.sizes.fiber(number, bound, index)

    def _price_loop(self, bound: int, index: int) -> tuple[float, list[_Probe]]:
        """The cost of a loop inside `bound`, and the lookups, whose cost depends on their order."""
        sizes = self.sizes
        fibers = {n: self._trips(n, bound, index) for n in self.leaders[index]}
        cover = covers(sizes.nest.body, sizes.extents[index], fibers)[0]
        length = min(cover.length, sizes.width(bound, index)) if self.tuned else cover.length
        visits = sizes.prefix(bound)
        trips = max(visits * length, sizes.prefix(bound | 1 << index))
        if not self.tuned and len(fibers) > 1:
            merging = costs.LOOP_START + sum(fibers.values()) * costs.MERGE_STEP
            return visits * merging + trips, []
        lookups = [
            (sizes.operands[n].mask & bound, fiber, self._unscattered(n, fiber, trips))
            for n, fiber in fibers.items()
            if n not in cover.operands and sizes.operands[n].mask & bound
        ]
        is_vectorised = bound | 1 << index == sizes.everything and not fibers
        is_row_of_sums = self.tuned and bound & ~sizes.outputs
        each = costs.ITERATION + costs.LOOKUP * (len(fibers) - len(cover.operands))
        if is_vectorised:
            each = costs.VECTOR_ITERATION
        cost = visits * costs.LOOP_START + trips * each
        if self._runs_once(bound, index):
            cost = visits * (each - costs.ITERATION + costs.SINGLE_TRIP)
        elif is_vectorised and index >= sizes.nest.rank:
            cost += visits * (costs.VECTOR_SUM if self.is_sum else costs.VECTOR_AGGREGATE)
        elif is_vectorised and is_row_of_sums and is_one_vector(sizes.extents[index], sizes.target):
            cost = visits * costs.VECTOR_UPDATE
        elif is_vectorised and is_row_of_sums and sizes.extents[index] in _ONE_TILE:
            cost = visits * max(costs.VECTOR_UPDATE, sizes.extents[index] * costs.TILE_LANE)
        for operand in (x for n, x in sizes.along[index].items() if n not in fibers):
            if operand.stored_order[-1] != index and not operand.mask & ~bound & ~(1 << index):
                cost += min(trips * operand.strided_read, operand.transposition)
        return cost, lookups

    def _write_cost(self, order: tuple[int, ...], bound: int, ordered: int) -> float:
        """The cost of writing the result, once `order` has bound the last of its indices."""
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
            has_workspace &= late.bit_count() == 1 and bound == sizes.everything
            if not self.is_sum or not (has_workspace or sizes.fits_workspace(size, 0)):
                return math.inf
        if not has_workspace:
            return cost + writes * costs.HASH_UPDATE + entries * costs.HASH_ENTRY
        is_streamed = not self.leaders[order[-1]]
        cost += 2 * writes * costs.miss(sizes.space(late), sizes.target, contiguous=is_streamed)
        is_block = self.tuned and not any(self.leaders[x] for x in order if late >> x & 1)
        if is_streamed and (is_dense or is_block):
            widened = writes * costs.WIDENED_LANE if self._may_drift(late) else 0.0
            return cost + writes * costs.VECTOR_ITERATION / 2 + widened
        if is_dense:
            return cost + writes * costs.DENSE_UPDATE
        return cost + writes * costs.BYTEMAP_UPDATE + entries * costs.BYTEMAP_ENTRY

    def _may_drift(self, late: int) -> bool:
        """Whether a sparse operand may add so often to one row that its totals need doubles."""
        sizes, dtype = self.sizes, self.sizes.nest.body.dtype
        return (self.is_sum and wider(dtype) != dtype) and any(
            not x.traits.skew or 2 ** x.traits.skew[x.indices.index(index)] > MOST_NARROW_TERMS
            for index, along in enumerate(sizes.along)
            for x in along.values()
            if late >> index & 1 and not x.is_dense
        )
