"""Notes the statistics that a planner reads, since its plan is a function of just those."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from operator import mul
from typing import Any, TypeAlias

from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.runtime.conditions import coarse_bounds
from galley_mlir.stats import key_repeats
from galley_mlir.stats.keys import measure_spread

Reading: TypeAlias = tuple[tuple[str, str], Any]
"""A tensor's name with that of a statistic, and its value."""

_STATISTICS: dict[str, Callable[[Any], Any]] = {
    "nnz": lambda tensor: tensor.nnz,
    "degrees": lambda tensor: tensor.degrees,
    "level_sizes": lambda tensor: getattr(tensor, "level_sizes", ()),
    "bounds": coarse_bounds,
    "spread": measure_spread,
    "repeats": key_repeats,
}


class Readings:
    """Measures each statistic of some tensors once. `taken` has those that a planner asked for."""

    def __init__(self, tensors: Mapping[str, Any]) -> None:
        self._tensors = tensors
        self._measured: dict[tuple[str, str], Any] = {}
        self.taken: dict[tuple[str, str], Any] = {}

    def take(self, name: str, statistic: str) -> Any:
        return self.taken.setdefault((name, statistic), self._measure((name, statistic)))

    def summaries(self) -> dict[str, WatchedSummary]:
        return {name: WatchedSummary(self, name, x) for name, x in self._tensors.items()}

    def agree_with(self, earlier: Iterable[Reading]) -> bool:
        """Whether the planner would read the same again. It stops at the first difference."""
        return all(self._measure(which) == value for which, value in earlier)

    def _measure(self, which: tuple[str, str]) -> Any:
        if which not in self._measured:
            self._measured[which] = _STATISTICS[which[1]](self._tensors[which[0]])
        return self._measured[which]


class WatchedSummary:
    """The `Summary` that a planner is given of a tensor. Its bounds are coarse."""

    def __init__(self, readings: Readings, name: str, tensor: Any) -> None:
        self._readings, self._name = readings, name
        self.shape, self.dtype = tensor.shape, tensor.dtype
        self.fill, self.format = tensor.fill, tensor.format

    @property
    def nnz(self) -> int:
        return self._readings.take(self._name, "nnz")

    @property
    def degrees(self) -> Degrees:
        return self._readings.take(self._name, "degrees")

    @property
    def level_sizes(self) -> tuple[int, ...]:
        if self.format.is_dense:
            return tuple(accumulate([self.shape[d] for d in self.format.order], mul))
        return self._readings.take(self._name, "level_sizes")

    @property
    def bounds(self) -> Bounds:
        return self._readings.take(self._name, "bounds")
