"""The sizes that physical decisions rest on: of fibers, and of the prefixes of a loop nest.

An index is its number in `Nest.indices`, and a set of indices is a bit mask. `bound` is always the
set that the loops around have fixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import DENSE, SINGLETON
from galley_mlir.ir.kernel import Apply, Node, Read
from galley_mlir.ir.properties.bounds import bounds_of_dtype
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical import costs
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.rewrites.specialize import Nest, Use
from galley_mlir.stats import dense_size, dense_stats
from galley_mlir.stats.estimated import EstimatedTensor

_WORKSPACE_FLOOR = 2**16
"""A dense workspace of this many entries is always affordable."""

_THIN, _MOST_ASSUMED = 32, 2**16
"""A blind plan is for sparse tensors with one entry in so many, and at most so many in all."""


def mask_of(indices: Iterable[int]) -> int:
    return sum(1 << index for index in indices)


class SizedOperand:
    """A use of a tensor in a nest, with its sizes and the costs of reading it."""

    def __init__(self, nest: Nest, use: Use, traits: Traits, summary: Summary, goal: Goal) -> None:
        if goal.blind and not traits.persistent:
            summary = _assumed(traits, summary)
        self.traits, self.summary, self.target = traits, summary, goal.target
        self.required, self.mask = use.required, mask_of(use.indices)
        self.leader = use.leader
        """The operand whose positions it takes, if any. No loop then has to think of it."""
        self.twins: list[SizedOperand] = []
        """Those that take its own."""
        self.indices = use.indices
        """The index of each dimension."""
        self.stored_order = tuple(use.indices[dimension] for dimension in traits.format.order)
        """The index of each level."""
        self.is_dense = traits.format.is_dense
        self.is_coordinate_list = SINGLETON in traits.format.levels
        self._level_sizes = counts = getattr(summary, "level_sizes", ())
        if counts and summary.format.levels[-1] != DENSE and counts[-1] != summary.nnz:
            summary = _WithStoredFills(summary, counts[-1])
        named = tuple(nest.indices[index] for index in use.indices)
        self.stats: Any = None if use.fill is None else goal.estimator.from_tensor(summary, named)
        """None for an operand that is treated as dense."""
        self.size = dense_size(named)
        """Its entries if it were dense."""
        self.entries = self.size if self.stats is None else float(summary.nnz)
        is_nearly_empty = self.entries < 0.1 * self.size
        self.can_lead = self.stats is not None and (not self.is_dense or is_nearly_empty)
        """Whether it is stored sparse, or is empty enough to be worth converting."""
        self.strided_read = costs.STRIDED_READ * (1 if self.size <= goal.target.near_entries else 4)
        """The cost of one read across the stored order."""

    def key_of(self, index: int) -> int | None:
        """The indices that leave this one a single value, as a fact table's row does its keys."""
        level, singletons = self.stored_order.index(index), self.traits.singletons
        if level not in singletons or self.is_coordinate_list:
            return None
        return mask_of(x for k, x in enumerate(self.stored_order[:level]) if k not in singletons)

    def most_nodes(self, mask: int) -> float:
        """A bound on how many values these indices take together, from the sizes of its levels."""
        for level, count in enumerate(self._level_sizes):
            if not mask & ~mask_of(self.stored_order[: level + 1]):
                return max(min(count, self.entries), 1.0)
        return max(self.entries, 1.0)

    def is_in_block(self, index: int) -> bool:
        """Whether the index is stored in dense levels below the sparse ones."""
        below = self.traits.format.levels[self.stored_order.index(index) :]
        return not self.is_dense and below.count(DENSE) == len(below)

    def amortized(self, cost: float) -> float:
        """One call's share of a conversion's cost. A `Tensor` keeps its conversions."""
        return _reused(cost) if self.traits.persistent else cost

    @property
    def transposition(self) -> float:
        """One call's share of the cost of storing it and its twins in another order."""
        return sum(x._own_transposition() for x in (self, *self.twins))

    def _own_transposition(self) -> float:
        rank = len(self.indices)
        if self.is_dense:
            is_far = self.size > self.target.far_entries
            each = costs.UNCACHED_TRANSPOSED_ENTRY if is_far else costs.DENSE_TRANSPOSED_ENTRY
            return self.amortized(costs.CONVERSION_START + each * self.size)
        is_sorted = rank > 2 or (rank == 2 and max(self.traits.shape) > 16 * self.entries)
        is_far = self.entries > self.target.far_entries
        counted = costs.FAR_TRANSPOSED_ENTRY if is_far else costs.TRANSPOSED_ENTRY
        each = costs.SORTED_ENTRY if is_sorted else counted
        columns = 0 if is_sorted else self.traits.shape[self.traits.format.order[-1]]
        fixed = costs.TRANSPOSITION_START + columns * costs.TRANSPOSED_COLUMN
        whole = costs.CONVERSION_START + fixed + each * self.entries * max(rank - 2, 1)
        if self.traits.borrows_levels:
            moving = costs.CONVERSION_START + costs.MOVED_ENTRY * self.entries
            return moving + (_reused(whole) if self.leader is None else 0.0)
        return self.amortized(whole)


def _reused(cost: float) -> float:
    """One call's share of the cost of something that is kept."""
    return cost * costs.REUSE + max(cost - costs.NOTICED, 0) * costs.REUSE * 3


def _assumed(traits: Traits, summary: Summary) -> Summary:
    """What a blind plan takes a tensor to be like: full if it is dense, and else thin and even."""
    shape, size = traits.shape, math.prod(traits.shape)
    entries = size if traits.format.is_dense else min(size // _THIN + 1, size, _MOST_ASSUMED)
    distinct = tuple(min(extent, entries) for extent in shape)
    largest = tuple(-(-entries // max(count, 1)) for count in distinct)
    degrees = Degrees(distinct, largest, largest[::-1] if len(shape) == 2 else distinct)
    known = (shape, traits.dtype, summary.fill, traits.format)
    return EstimatedTensor(*known, entries, degrees, bounds_of_dtype(traits.dtype))


class _WithStoredFills:
    """A summary that also counts stored entries which hold the fill, since loops visit them."""

    def __init__(self, summary: Summary, stored: int) -> None:
        self._summary, self.nnz = summary, stored

    def __getattr__(self, name: str) -> Any:
        return getattr(self._summary, name)


class Sizes:
    """A nest and its goal, with the estimates that every choice asks for. Each is made once."""

    def __init__(
        self, nest: Nest, traits: Mapping[str, Traits], summaries: Mapping[str, Summary], goal: Goal
    ) -> None:
        self.nest, self.traits, self.goal = nest, traits, goal
        self.estimator, self.target, self.tuned = goal.estimator, goal.target, goal.tuned
        self.extents = [index.extent for index in nest.indices]
        self.everything = (1 << len(nest.indices)) - 1
        self.outputs = (1 << nest.rank) - 1
        self.operands = [
            SizedOperand(nest, use, traits[use.name], summaries[use.name], goal)
            for use in nest.uses
        ]
        if goal.blind and goal.outermost is None and not (goal.format and goal.format.is_dense):
            # Whatever a transposition costs, a loop's many passes share it. So a change leads.
            changes = (x for x in self.operands if not (x.is_dense or x.traits.persistent))
            if (goal.format or not nest.rank) and (change := next(changes, None)):
                self.goal = goal._replace(outermost=nest.indices[change.stored_order[0]])
        self.along: list[dict[int, SizedOperand]] = [{} for _ in nest.indices]
        """For each index, the operands that have it, by their numbers."""
        self._keys: list[tuple[int, int]] = []
        for number, operand in enumerate(self.operands):
            if operand.leader is not None:
                self.operands[operand.leader].twins.append(operand)
                continue
            for index in operand.indices:
                self.along[index][number] = operand
                if operand.required and (key := operand.key_of(index)) is not None:
                    self._keys.append((index, key))
        self.input_entries = sum(x.size if x.is_dense else x.entries for x in self.operands)
        self._projections: dict[tuple[int, int], tuple[Any, float]] = {}
        self._prefixes = {0: 1.0}

    def _members(self, mask: int) -> tuple[Index, ...]:
        return tuple(index for k, index in enumerate(self.nest.indices) if mask >> k & 1)

    def space(self, mask: int) -> float:
        """How many points these indices span."""
        return dense_size(self._members(mask))

    def runs_once(self, bound: int, index: int) -> bool:
        """Whether the bound indices leave this one a single value, in a required operand."""
        return any(own == index and not key & ~bound for own, key in self._keys)

    def fits_workspace(self, size: float, work: float) -> bool:
        """Whether a dense array of this size is in proportion to the inputs and the work."""
        return size < 2**31 - 64 and size <= max(_WORKSPACE_FLOOR, 16 * (self.input_entries + work))

    def _project(self, number: int, mask: int) -> tuple[Any, float]:
        """The statistics and the size of an operand, seen along these indices only."""
        operand = self.operands[number]
        key = (number, mask & operand.mask)
        if key not in self._projections:
            dropped = self._members(operand.mask & ~mask)
            stats = self.estimator.aggregate(operand.stats, dropped) if dropped else operand.stats
            size = self.estimator.estimate(stats) if key[1] else 1.0
            size = min(size, self.space(key[1]), operand.most_nodes(key[1]))
            self._projections[key] = stats, size
        return self._projections[key]

    def nodes(self, number: int, mask: int) -> float:
        """How many distinct values an operand's entries have for these indices."""
        return self._project(number, mask)[1]

    def fiber(self, number: int, bound: int, index: int) -> float:
        """The mean length of an operand's fibers along `index`, once `bound` are fixed."""
        length = self.nodes(number, bound | 1 << index) / max(self.nodes(number, bound), 1.0)
        return min(max(length, 1.0), self.extents[index])

    def prefix(self, mask: int) -> float:
        """How many times the body of the loops over these indices runs (paper §5.1)."""
        if mask not in self._prefixes:
            covering = (x for x in self.operands if x.required and not mask & ~x.mask)
            sizes = self.space(mask), self._body_entries(mask), self._narrowed_space(mask)
            self._prefixes[mask] = min(*sizes, *(x.most_nodes(mask) for x in covering))
        return self._prefixes[mask]

    def result_entries(self) -> float:
        """The estimated entries of the result. From the chain bound, this is an upper bound."""
        reduced = self.nest.indices[self.nest.rank :]
        return min(self._narrowed_space(self.outputs), self._body_entries(self.everything, reduced))

    def _body_entries(self, mask: int, reduced: tuple[Index, ...] | None = None) -> float:
        """The body's entries over these indices, less any `reduced`. Infinite if it is dense."""
        stats, estimator = self._restrict(self.nest.body, mask), self.estimator
        if stats is None:
            return math.inf
        stats = estimator.annihilating_map([stats, dense_stats(estimator, self._members(mask))])
        return estimator.estimate(stats if reduced is None else estimator.aggregate(stats, reduced))

    def width(self, bound: int, index: int) -> float:
        """How many values the comparisons of indices leave the index, once `bound` are fixed."""
        width = self.extents[index]
        for left, right, band in self.nest.bands:
            other = right if index == left else left
            if index in (left, right) and (other < 0 or bound >> other & 1):
                width = min(width, band)
        return float(width)

    def _narrowed_space(self, mask: int) -> float:
        if not self.nest.bands:
            return self.space(mask)
        members = [k for k in range(len(self.extents)) if mask >> k & 1]
        return math.prod(self.width(mask_of(members[:at]), k) for at, k in enumerate(members))

    def _restrict(self, node: Node, mask: int) -> Any:
        """The statistics of the node's support over these indices, or None for all of them."""
        if isinstance(node, Read):
            operand = self.operands[node.operand]
            visible = operand.stats is not None and operand.mask & mask and operand.leader is None
            return self._project(node.operand, mask)[0] if visible else None
        if not isinstance(node, Apply) or node.fill is None:
            return None
        parts = [self._restrict(node.args[position], mask) for position in node.drivers]
        known = [part for part in parts if part is not None]
        if not known or (not node.annihilating and len(known) < len(parts)):
            return None
        if len(known) == 1:
            return known[0]
        if node.annihilating:
            return self.estimator.annihilating_map(known)
        return self.estimator.non_annihilating_map(known)
