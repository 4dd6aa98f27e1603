"""The statistics interface (paper §6.2)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Protocol, TypeVar, runtime_checkable

from galley_mlir.ir.expr import Index
from galley_mlir.ir.properties.summary import Summary

Stats = TypeVar("Stats")

LARGEST_ESTIMATE = 1e250
"""Estimates stop here, so that costs made from them stay finite."""


@runtime_checkable
class Estimator(Protocol[Stats]):
    """Estimates how many entries of an expression differ from its fill value.

    The statistics may be any object: only the estimator that made them looks inside, and it must
    not change them afterwards. An index is a hashable pair with a `name` and an `extent`.
    A wrong estimate may cost time, never a wrong answer.
    """

    def from_tensor(self, tensor: Summary, indices: tuple[Index, ...]) -> Stats:
        """The statistics of `tensor[indices]`, from its `shape`, `nnz` and `degrees`."""

    def annihilating_map(self, args: Sequence[Stats]) -> Stats:
        """The statistics of a product: a result that is non-fill only where all `args` are."""

    def non_annihilating_map(self, args: Sequence[Stats]) -> Stats:
        """The statistics of a sum: a result that is non-fill only where one of `args` is."""

    def aggregate(self, stats: Stats, indices: Collection[Index]) -> Stats:
        """The statistics of the result of aggregating `indices` away."""

    def estimate(self, stats: Stats) -> float:
        """The number of non-fill entries."""
