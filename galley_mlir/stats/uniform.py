"""The uniform estimator (paper §6.3.1): entries are spread evenly and independently."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from galley_mlir.ir.expr import Index
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.stats.estimator import LARGEST_ESTIMATE

_NEGLIGIBLE = -30.0
"""Below this logarithm of a probability, the chance of any of several events is their sum."""


class Density(NamedTuple):
    """The chance that an entry is non-fill, as a logarithm since it may be below any float."""

    indices: tuple[Index, ...]
    log_density: float


class UniformEstimator:
    """Knows only how many entries each tensor has."""

    def from_tensor(self, tensor: Summary, indices: tuple[Index, ...]) -> Density:
        nnz = tensor.nnz if all(tensor.shape) else 0
        return Density(indices, min(0.0, math.log(nnz) - _log_size(indices)) if nnz else -math.inf)

    def annihilating_map(self, args: Sequence[Density]) -> Density:
        return Density(_all_indices(args), sum(arg.log_density for arg in args))

    def non_annihilating_map(self, args: Sequence[Density]) -> Density:
        return Density(_all_indices(args), _log_any([(arg.log_density, 0.0) for arg in args]))

    def aggregate(self, stats: Density, indices: Collection[Index]) -> Density:
        kept = tuple(index for index in stats.indices if index not in indices)
        log_count = _log_size(index for index in stats.indices if index in indices)
        return Density(kept, _log_any([(stats.log_density, log_count)]))

    def estimate(self, stats: Density) -> float:
        return _exp(stats.log_density + _log_size(stats.indices))


def _all_indices(args: Sequence[Density]) -> tuple[Index, ...]:
    return tuple(dict.fromkeys(index for arg in args for index in arg.indices))


def _exp(value: float) -> float:
    return math.exp(min(value, math.log(LARGEST_ESTIMATE)))


def _log_size(indices: Iterable[Index]) -> float:
    return sum(math.log(index.extent) if index.extent else -math.inf for index in indices)


def _log_any(events: Sequence[tuple[float, float]]) -> float:
    """The chance that any event occurs, given each one's chance and number of trials, in logs."""
    log_rates = [_log_rate(chance) + trials for chance, trials in events if trials > -math.inf]
    largest = max(log_rates, default=-math.inf)
    if math.isinf(largest):
        return min(largest, 0.0)
    log_rate = largest + math.log(sum(math.exp(rate - largest) for rate in log_rates))
    return log_rate if log_rate < _NEGLIGIBLE else math.log(-math.expm1(-_exp(log_rate)))


def _log_rate(log_chance: float) -> float:
    """`log(-log(1 - chance))`: the rates of independent events add up."""
    if log_chance < _NEGLIGIBLE:
        return log_chance
    chance = math.exp(log_chance)
    return math.inf if chance >= 1 else math.log(-math.log1p(-chance))
