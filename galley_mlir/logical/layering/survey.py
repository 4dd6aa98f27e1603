"""What is known of a program's statements as they are written, before any search."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Literal,
    Map,
    accesses,
    children,
    ordered_indices,
    walk,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import AND, BOOL, COMPARISONS, EQUAL, OPERATORS
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype
from galley_mlir.ir.properties.facts import Facts
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import FULL_DENSITY, coarsen
from galley_mlir.ir.support import BoundsOfExpr, Prover
from galley_mlir.logical.analysis.annotator import Annotator
from galley_mlir.logical.analysis.background import DENSEST, BackgroundSplit, background_splits
from galley_mlir.logical.analysis.sharp_bounds import sharp_bounds
from galley_mlir.logical.analysis.values import BoundsOfName, Values
from galley_mlir.stats import Annotation, Estimator, dense_size, dense_stats
from galley_mlir.stats.estimated import diagonal_stats
from galley_mlir.stats.uniform import UniformEstimator

LEAST_CELLS = 2**20
"""An expression of fewer cells may as well be dense."""

LEAST_RATIO = 16
"""And so may one with fewer than this many cells for each stored entry."""


class Survey(Annotator):
    """Estimates that count on a fill only where bounds prove it.

    They take entries to be spread evenly, since the upper bound of a product on a skewed graph is
    often dense, and a needless split costs little.
    """

    def __init__(
        self, tensors: Mapping[str, Summary], estimator: Estimator[Any], facts: Facts
    ) -> None:
        super().__init__(tensors, UniformEstimator(), {})
        self._as_searched = Annotator(tensors, estimator, {})
        self.statements: dict[str, Query] = {}
        self.values = Values(facts, self._definition_of, sharp_bounds)
        self.rough = Values(facts.rough, self._definition_of, sharp_bounds)
        """For choices that follow little more than signs."""

    def add(self, query: Query) -> Access:
        """Take in a statement of one aggregate at most."""
        name, indices, expr = query.name, query.indices, query.expr
        logical = LogicalQuery(name, indices, None, (), expr)
        if isinstance(expr, Aggregate):
            logical = LogicalQuery(name, indices, expr.op, expr.indices, expr.body)
        self.statements[name], result = query, Access(name, indices, expr.dtype)
        self._as_searched.record(result, self._as_searched.price(logical)[1])
        own = self.price(logical)[1]
        # Even spreading makes a product of like patterns nearly empty, and so its row sums too.
        if len(indices) == 1 and expr.dtype.kind == "f":
            density = self.estimator.estimate(own.stats) / max(indices[0].extent, 1)
            if density <= DENSEST < self._as_searched.density(result):
                own = Annotation(None, dense_stats(self.estimator, indices))
        self.record(result, own)
        return result

    def needless_split(self, expr: Expr) -> BackgroundSplit | None:
        """The best split of an expression that would visit far more cells than it stores."""
        if len(expr.free) < 2 or dense_size(expr.free) < LEAST_CELLS:
            return None
        if (cells := self.nnz(expr)) < LEAST_CELLS:
            return None
        splits = (x for x in background_splits(expr, self, spanning=True) if x.background.free)
        best = min(splits, key=lambda split: self.entries(split, expr), default=None)
        return best if best and LEAST_RATIO * self.entries(best, expr) <= cells else None

    def entries(self, split: BackgroundSplit, expr: Expr) -> float:
        """How many places of the expression are stored, with those that its background reads."""
        stored = self.nnz(split.stored) * dense_size(expr.free - split.stored.free)
        return stored + sum(map(self.nnz, dict.fromkeys(accesses(split.background))))

    def is_in_doubt(self, part: Access) -> bool:
        """Whether the search's estimate of a sparse result is too loose for it to use a split."""
        return part.name in self.statements and self._as_searched.density(part) > DENSEST / 4

    def constant_masks(self, expr: Expr) -> dict[Expr, Literal]:
        """The boolean inputs of fewer indices that are all true or all false, with that value."""
        masks = (x for x in accesses(expr) if x.dtype == BOOL and x.name in self.tensors)
        values = {x: self.values.only_value(x) for x in masks if x.indices and x.free < expr.free}
        return {x: Literal(value) for x, value in values.items() if value is not None}

    def annotate(self, expr: Expr) -> Annotation:
        if expr not in self._annotations and _may_be_band(expr):
            indices = ordered_indices(expr)
            stats = diagonal_stats(self.estimator, indices, min(x.extent for x in indices))
            self._annotations[expr] = Annotation(np.False_, stats)
        return super().annotate(expr)

    def _of_access(self, access: Access) -> Annotation:
        # The few odd values in a vector would stand for whole rows, so only a mask has a fill.
        is_dense = access.name in self.tensors and self.tensors[access.name].format.is_dense
        if is_dense and access.indices and access.dtype != BOOL:
            return Annotation(None, dense_stats(self.estimator, access.indices))
        return super()._of_access(access)

    def _prover(self, expr: Expr) -> Prover:
        def proves(question: Callable[[BoundsOfExpr], bool]) -> bool:
            if len(expr.free) == 1 and not any(map(self._has_few_entries, children(expr))):
                # Whatever its fill, it is a dense vector.
                return question(lambda x: bounds_of_dtype(x.dtype))
            return self.values.proves(
                lambda of: question(lambda x: bounds(x, partial(self._coarsely, of)))
            )

        return proves

    def _has_few_entries(self, expr: Expr) -> bool:
        return bool(expr.free) and self.density(expr) <= FULL_DENSITY

    def _likely_bounds(self, name: str) -> Bounds:
        return self._coarsely(self.values.measured, name)

    def _coarsely(self, bounds_of: BoundsOfName, name: str) -> Bounds:
        """Bounds as the physical optimizer will see them."""
        if name in self.tensors:
            return bounds_of(name)
        return coarsen(bounds_of(name), self._results[name].dtype)

    def _definition_of(self, name: str) -> Expr | None:
        return self.statements[name].expr if name in self.statements else None


def _may_be_band(expr: Expr) -> bool:
    """Whether it is a test of two indices that a kernel may narrow its loops by."""
    if not isinstance(expr, Map) or expr.dtype != BOOL or len(expr.free) != 2:
        return False
    has_distance = any(isinstance(x, Map) and x.op == OPERATORS["absolute"] for x in walk(expr))
    is_formula = not any(access.indices for access in accesses(expr))
    return is_formula and (expr.op in (EQUAL, AND) or (expr.op in COMPARISONS and has_distance))
