"""The sizes that physical decisions rest on: of fibers, and of the prefixes of a loop nest."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from galley_mlir.ir.formats import DENSE, SINGLETON
from galley_mlir.ir.kernel import Apply, Node, Read
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical import costs
from galley_mlir.physical.rewrites.specialize import Nest
from galley_mlir.stats import Estimator, dense_size, dense_stats
from galley_mlir.target import Target

WORKSPACE_FLOOR = 2**16
"""A dense workspace of this many entries is always affordable."""


def mask_of(indices: Iterable[int]) -> int:
    return sum(1 << index for index in indices)


class Operand(NamedTuple):
    """A use of a tensor in a nest. Sets of indices are bit masks."""

    traits: Traits
    summary: Summary
    indices: tuple[int, ...]
    mask: int
    stored_order: tuple[int, ...]
    entries: float
    size: float
    required: bool
    stats: Any
    """None for an operand that is treated as dense."""
    target: Target

    @property
    def is_dense(self) -> bool:
        return self.traits.format.is_dense

    @property
    def is_coordinate_list(self) -> bool:
        return SINGLETON in self.traits.format.levels

    @property
    def can_lead(self) -> bool:
        """Whether it is stored sparse, or is empty enough to be worth converting."""
        return self.stats is not None and (not self.is_dense or self.entries < 0.1 * self.size)

    def key_of(self, index: int) -> int | None:
        """The indices that leave this one a single value, as a fact table's row does its keys."""
        level, singletons = self.stored_order.index(index), self.traits.singletons
        if level not in singletons or self.is_coordinate_list:
            return None
        return mask_of(x for k, x in enumerate(self.stored_order[:level]) if k not in singletons)

    def most_nodes(self, mask: int) -> float:
        """A stored tensor knows how many values its first levels' indices take together."""
        level_sizes = getattr(self.summary, "level_sizes", ())
        counts = (
            count
            for level, count in enumerate(level_sizes)
            if not mask & ~mask_of(self.stored_order[: level + 1])
        )
        return max(min(next(counts, math.inf), self.entries), 1.0)

    def is_in_block(self, index: int) -> bool:
        """Whether the index is stored in dense levels below the sparse ones."""
        below = self.traits.format.levels[self.stored_order.index(index) :]
        return not self.is_dense and below.count(DENSE) == len(below)

    def amortized(self, cost: float) -> float:
        if not self.traits.persistent:
            return cost
        return cost * costs.REUSE + max(cost - costs.NOTICED, 0) * costs.REUSE * 3

    @property
    def strided_read(self) -> float:
        return costs.STRIDED_READ * (1 if self.size <= self.target.near_entries else 4)

    @property
    def transposition(self) -> float:
        entry = costs.DENSE_TRANSPOSED_ENTRY * self.size
        if self.size > self.target.far_entries:
            entry = costs.UNCACHED_TRANSPOSED_ENTRY * self.size
        if not self.is_dense:
            entry = costs.TRANSPOSED_ENTRY * self.entries * max(len(self.indices) - 1, 1) ** 2
            if len(self.indices) == 2 and max(self.traits.shape) > 16 * self.entries:
                entry = costs.SORTED_ENTRY * self.entries
            elif len(self.indices) > 2:
                entry = costs.SORTED_ENTRY * self.entries * (len(self.indices) - 2)
        return self.amortized(costs.CONVERSION_START + entry)


class _WithStoredFills:
    """A loop over a sparse level visits every stored entry, even one that holds the fill."""

    def __init__(self, summary: Summary, stored: int) -> None:
        self._summary, self.nnz = summary, stored

    def __getattr__(self, name: str) -> Any:
        return getattr(self._summary, name)


def _as_iterated(summary: Summary) -> Summary:
    level_sizes = getattr(summary, "level_sizes", ())
    if not level_sizes or summary.format.levels[-1] == DENSE or level_sizes[-1] == summary.nnz:
        return summary
    return _WithStoredFills(summary, level_sizes[-1])


class Sizes:
    def __init__(
        self,
        nest: Nest,
        traits: Mapping[str, Traits],
        summaries: Mapping[str, Summary],
        estimator: Estimator[Any],
        memory: float,
        target: Target,
    ) -> None:
        self.nest = nest
        self.target = target
        self.memory = memory
        """The bytes that the call may use."""
        self.estimator = estimator
        self.extents = [index.extent for index in nest.indices]
        self.operands: list[Operand] = []
        for use in nest.uses:
            own, summary = traits[use.name], _as_iterated(summaries[use.name])
            indices = tuple(nest.indices[number] for number in use.indices)
            size = dense_size(indices)
            stats = None if use.fill is None else estimator.from_tensor(summary, indices)
            entries = size if stats is None else float(summary.nnz)
            order = tuple(use.indices[dimension] for dimension in own.format.order)
            self.operands.append(
                Operand(
                    own,
                    summary,
                    use.indices,
                    mask_of(use.indices),
                    order,
                    entries,
                    size,
                    use.required,
                    stats,
                    target,
                )
            )
        self.input_entries = sum(x.size if x.is_dense else x.entries for x in self.operands)
        self.outputs = (1 << nest.rank) - 1
        self.keys = [
            (index, key)
            for operand in self.operands
            for index in operand.indices
            if operand.required and (key := operand.key_of(index)) is not None
        ]
        self._projections: dict[tuple[int, int], tuple[Any, float]] = {}
        self._prefixes = {0: 1.0}

    def _members(self, mask: int) -> tuple[Any, ...]:
        return tuple(index for k, index in enumerate(self.nest.indices) if mask >> k & 1)

    def space(self, mask: int) -> float:
        return dense_size(self._members(mask))

    def runs_once(self, bound: int, index: int) -> bool:
        return any(own == index and not key & ~bound for own, key in self.keys)

    def fits_workspace(self, size: float, work: float) -> bool:
        """Whether a dense array of this size is in proportion to the inputs and the work."""
        return size < 2**31 - 64 and size <= max(WORKSPACE_FLOOR, 16 * (self.input_entries + work))

    def _project(self, number: int, mask: int) -> tuple[Any, float]:
        operand = self.operands[number]
        key = (number, mask & operand.mask)
        if key not in self._projections:
            dropped = self._members(operand.mask & ~mask)
            stats = self.estimator.aggregate(operand.stats, dropped) if dropped else operand.stats
            size = self.estimator.estimate(stats) if key[1] else 1.0
            self._projections[key] = (
                stats,
                min(size, self.space(key[1]), operand.most_nodes(key[1])),
            )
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
            size = self.space(mask)
            stats = self._restrict(self.nest.body, mask)
            if stats is not None:
                everywhere = dense_stats(self.estimator, self._members(mask))
                size = min(
                    size,
                    self.estimator.estimate(self.estimator.annihilating_map([stats, everywhere])),
                )
            covering = (x for x in self.operands if x.required and not mask & ~x.mask)
            size = min([size, *(x.most_nodes(mask) for x in covering)])
            self._prefixes[mask] = min(size, self._narrowed_space(mask))
        return self._prefixes[mask]

    def result_entries(self) -> float:
        """The estimator's word on the result, which for the chain bound is an upper bound."""
        everything = (1 << len(self.extents)) - 1
        stats = self._restrict(self.nest.body, everything)
        size = self._narrowed_space(self.outputs)
        if stats is None:
            return size
        estimator = self.estimator
        stats = estimator.annihilating_map([stats, dense_stats(estimator, self.nest.indices)])
        return min(
            size,
            estimator.estimate(
                estimator.aggregate(stats, self._members(everything & ~self.outputs))
            ),
        )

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
            visible = operand.stats is not None and operand.mask & mask
            return self._project(node.operand, mask)[0] if visible else None
        if not isinstance(node, Apply) or node.fill is None:
            return None
        parts = [self._restrict(node.args[position], mask) for position in node.drivers]
        known = [part for part in parts if part is not None]
        if not known or (not node.annihilating and len(known) < len(parts)):
            return None
        if len(known) == 1:
            return known[0]
        estimator = self.estimator
        return (
            estimator.annihilating_map if node.annihilating else estimator.non_annihilating_map
        )(known)
