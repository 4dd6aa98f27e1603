"""Degree statistics and the chain bound (paper §6.3.2), which never underestimates.

Sets of indices are bitmasks.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from galley_mlir.ir.expr import Index
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.stats.estimator import LARGEST_ESTIMATE

Constraints: TypeAlias = Mapping[tuple[int, int], float]
"""Maps `(given, counted)` to the paper's `D(counted | given)`."""

_EXHAUSTIVE_INDICES = 4
_STATES_IN_ALL = 24
"""With more indices than `_EXHAUSTIVE_INDICES`, about this many sets are extended."""


@dataclass(slots=True, eq=False)
class DegreeStats:
    """Degree constraints on the indices in `mask`. Each index has at least `D(index | nothing)`.

    `extents` has the indices in order of first use, so that no result depends on which bit an
    index got. The statistics of an aggregate are worked out from `source` when they are needed.
    """

    extents: dict[int, float]
    _constraints: Constraints | None
    empty: bool = False
    source: DegreeStats | None = None
    aggregates: dict[int, DegreeStats] = field(default_factory=dict)
    _reached: dict[int, dict[int, float]] = field(default_factory=dict)
    mask: int = field(init=False)

    def __post_init__(self) -> None:
        self.mask = sum(self.extents)

    @property
    def constraints(self) -> Constraints:
        if self._constraints is None:
            assert self.source is not None
            self._constraints = _project(self.source, self.extents)
        return self._constraints

    def degree(self, given: int, counted: int) -> float:
        """A bound on `D(counted | given)`."""
        if self.source is not None:
            return self.source.degree(given, counted)
        reached = self._reached.get(given)
        if reached is None:
            reached = self._reached[given] = _chains(self.constraints, given, self.mask)
        # A chain that covers more indices bounds these as well.
        covers = [cost for state, cost in reached.items() if state & counted == counted]
        return min(*covers, LARGEST_ESTIMATE)


class ChainEstimator:
    """Bounds a result by the cheapest chain of degrees that covers its indices."""

    def __init__(self) -> None:
        self._bits: dict[Index, int] = {}
        self._positions = itertools.count()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def from_tensor(self, tensor: Summary, indices: tuple[Index, ...]) -> DegreeStats:
        extents = {self._bit(index): float(index.extent) for index in indices}
        if not indices:
            return DegreeStats(extents, {})
        if not all(tensor.shape) or not tensor.nnz:
            return DegreeStats(extents, {}, empty=True)
        constraints = {(0, bit): extent for bit, extent in extents.items()}
        everything = sum(extents)
        if tensor.nnz < _size(extents, everything):
            constraints[0, everything] = float(tensor.nnz)
            if len(indices) > 1:
                for bit, distinct, largest, fanout in zip(extents, *tensor.degrees, strict=True):
                    rest = everything ^ bit
                    _tighten(constraints, {(0, bit): float(distinct), (bit, rest): float(largest)})
                    _tighten(constraints, {(rest, bit): float(fanout)})
        return DegreeStats(extents, _without_dominated(constraints))

    def annihilating_map(self, args: Sequence[DegreeStats]) -> DegreeStats:
        extents = _all_extents(args)
        if any(arg.empty for arg in args):
            return DegreeStats(extents, {}, empty=True)
        constraints: dict[tuple[int, int], float] = {}
        for arg in args:
            _tighten(constraints, arg.constraints)
        return DegreeStats(extents, constraints)

    def non_annihilating_map(self, args: Sequence[DegreeStats]) -> DegreeStats:
        extents = _all_extents(args)
        terms = [arg for arg in args if not arg.empty]
        if not terms or not all(extents.values()):
            return DegreeStats(extents, {}, empty=True)
        constraints = {}
        for given, counted in _tracked_degrees(extents):
            total = sum(
                term.degree(given & term.mask, counted & term.mask)
                * _size(extents, counted & ~term.mask)
                for term in terms
            )
            constraints[given, counted] = min(total, _size(extents, counted))
        return DegreeStats(extents, _without_dominated(constraints))

    def aggregate(self, stats: DegreeStats, indices: Collection[Index]) -> DegreeStats:
        removed = 0
        for index in indices:
            removed |= self._bits.get(index, 0)
        removed &= stats.mask
        if not removed:
            return stats
        result = stats.aggregates.get(removed)
        if result is None:
            extents = {bit: extent for bit, extent in stats.extents.items() if not bit & removed}
            result = DegreeStats(extents, None, stats.empty, stats.source or stats)
            stats.aggregates[removed] = result
        return result

    def estimate(self, stats: DegreeStats) -> float:
        return 0.0 if stats.empty else stats.degree(0, stats.mask)

    def _bit(self, index: Index) -> int:
        # `next` and `setdefault` are each atomic, so threads agree on the bit without a lock.
        return self._bits.get(index) or self._bits.setdefault(index, 1 << next(self._positions))


def _chains(constraints: Constraints, start: int, everything: int) -> dict[int, float]:
    """For sets of indices that chains from `start` reach, the least product of degrees found.

    Sets are extended smallest first. Of each size only the cheapest few are, which bounds the
    work. Any chain is an upper bound, so a missed one only loosens the result.
    """
    steps = [
        (given, counted, degree)
        for (given, counted), degree in constraints.items()
        if counted & ~start
    ]
    count = (everything & ~start).bit_count()
    width = 6 if count <= _EXHAUSTIVE_INDICES else max(1, _STATES_IN_ALL // count)
    best = {start: 1.0}
    offset = start.bit_count()
    by_size: list[list[int]] = [[] for _ in range(count + 1)]
    by_size[0].append(start)
    for states in by_size[:-1]:
        if len(states) > width:
            states.sort(key=best.__getitem__)
            del states[width:]
        for state in states:
            cost, missing = best[state], ~state
            for given, counted, degree in steps:
                if counted & missing and not given & missing:
                    reached = state | counted
                    known = best.get(reached)
                    if known is None:
                        best[reached] = cost * degree
                        by_size[reached.bit_count() - offset].append(reached)
                    elif cost * degree < known:
                        best[reached] = cost * degree
    return best


def _all_extents(args: Sequence[DegreeStats]) -> dict[int, float]:
    return {bit: extent for arg in args for bit, extent in arg.extents.items()}


def _size(extents: dict[int, float], mask: int) -> float:
    size = 1.0
    for bit, extent in extents.items():
        if bit & mask:
            size = min(size * extent, LARGEST_ESTIMATE)
    return size


def _tighten(constraints: dict[tuple[int, int], float], others: Constraints) -> None:
    """Add the other constraints, and keep the smaller degree where both have one."""
    for key, degree in others.items():
        if degree < constraints.setdefault(key, degree):
            constraints[key] = degree


def _tracked_degrees(extents: dict[int, float]) -> list[tuple[int, int]]:
    """The `(given, counted)` pairs that are kept for a computed tensor."""
    everything = sum(extents)
    pairs = [(0, bit) for bit in extents]
    if len(extents) > 1:
        pairs.append((0, everything))
        pairs += [(bit, everything ^ bit) for bit in extents]
    if len(extents) > 2:
        pairs += [(everything ^ bit, bit) for bit in extents]
        pairs += [(0, everything ^ bit) for bit in extents]
    return pairs


def _project(source: DegreeStats, extents: dict[int, float]) -> Constraints:
    """Constraints on the kept indices alone, from chains that may pass through the others.

    Eliminated indices must not stay in the constraints: a later expression may use their names.
    """
    kept = sum(extents)
    constraints: dict[tuple[int, int], float] = {}
    for (given, counted), degree in source.constraints.items():
        if counted & kept and not given & ~kept:
            _tighten(constraints, {(given, counted & kept): degree})
    for given, counted in _tracked_degrees(extents):
        if given.bit_count() <= 1:
            _tighten(constraints, {(given, counted): source.degree(given, counted)})
    return _without_dominated(constraints)


def _without_dominated(constraints: Constraints) -> Constraints:
    """Drop each constraint that is no better than counting its indices one by one."""
    kept = {}
    for (given, counted), degree in constraints.items():
        separately, rest = 1.0, counted
        while rest:
            separately *= constraints[0, rest & -rest]  # the lowest bit
            rest &= rest - 1
        if degree < separately * (1 - 1e-9) or (not given and counted.bit_count() == 1):
            kept[given, counted] = degree
    return kept
