"""Variable elimination in a product (paper §4.3 and §4.4): one step and what it leaves.

>>> case = example("y[i] = sum[j,k](A[i,j] * B[j,k] * x[k])")
>>> steps, factors, eliminator = case.eliminate("k")
>>> case.show(*factors)
$1[j] = sum[k](B[j,k] * x[k])
A[i,j]
$1[j]

A step takes the factors that hold an index: its minimal sub-expression. It also takes the sparse
factors whose indices it covers anyway, since they only prune it, and then aggregates every index
that no other factor holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Access, Expr, Index
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.products import is_tall_product

_DENSEST_MASK = 0.5
"""The largest share of entries in a factor that a step takes only to be pruned by it."""


class EliminationStep(NamedTuple):
    """One query: it replaces `factors` by `result`. `filters` prune it and stay in the product."""

    factors: tuple[Expr, ...]
    filters: tuple[Expr, ...]
    reduced: tuple[Index, ...]
    result: Access
    cost: float


class Residual(NamedTuple):
    """What is left to do: to aggregate `indices` out of the product of `factors`."""

    factors: tuple[Expr, ...]
    indices: tuple[Index, ...]


class Eliminator:
    """Makes the steps of an aggregate by `over` of a product by `times`."""

    def __init__(self, catalog: Catalog, over: Operator, times: Operator, dtype: DType) -> None:
        self.catalog = catalog
        self._over = over
        self._times = times
        self._can_filter = terms.filters_by_multiplying(times, dtype)
        self._steps: dict[tuple[object, ...], EliminationStep] = {}
        self._indicator = cache(lambda x: cast(terms.differs_from(x, x.dtype.type(0)), x.dtype))
        self._counted: dict[Expr, bool] = {}
        self._densities: dict[int, tuple[Expr, float]] = {}

    def step(
        self, factors: Sequence[Expr], filters: Sequence[Expr], reduced: tuple[Index, ...]
    ) -> EliminationStep:
        """Draft the query that aggregates `reduced` out of the factors, where the filters allow."""
        # A factor lives as long as the step that holds it, so its id is as good a key as its value.
        key = (reduced, frozenset(map(id, filters)), *sorted(map(id, factors)))
        step = self._steps.get(key)
        if step is None:
            body = terms.combine(self._times, [*factors, *map(self._indicator, filters)])
            result = self.catalog.draft(self._over, reduced, body)
            cost = self.catalog.drafts[result.name].cost
            step = EliminationStep(tuple(factors), tuple(filters), reduced, result, cost)
            self._steps[key] = step
        return step

    def eliminate(self, residual: Residual, index: Index) -> tuple[EliminationStep, Residual]:
        """The step that aggregates `index`, and the product after it."""
        holders = [factor for factor in residual.factors if index in factor.free]
        loops = frozenset().union(*[factor.free for factor in holders])
        outside = frozenset().union(*[f.free for f in residual.factors if not f.free <= loops])
        is_alone = all(map(self._is_counted, holders)) or self.suits_blas(holders, (index,))
        if is_alone:
            outside = outside.union(*[f.free for f in residual.factors if index not in f.free])
        inside = loops - outside
        reduced = tuple([each for each in residual.indices if each in inside])
        kept = loops.difference(reduced)
        taken: list[Expr] = []
        left: list[Expr] = []
        filters: dict[frozenset[Index], Expr] = {}
        for factor in residual.factors:
            if not factor.free or not factor.free <= loops:
                left.append(factor)
            elif not factor.free <= kept:
                taken.append(factor)
            elif is_alone or self._density(factor) > _DENSEST_MASK:
                left.append(factor)
            elif len(kept) > 1 and factor.free <= outside and self._is_filter(factor):
                # Later steps hold its index too, and should be pruned as well.
                left.append(factor)
                rival = filters.setdefault(factor.free, factor)
                filters[factor.free] = min(rival, factor, key=self._density)
            else:
                taken.append(factor)
        step = self.step(taken, list(filters.values()), reduced)
        remaining = tuple([each for each in residual.indices if each not in inside])
        return step, Residual((*left, step.result), remaining)

    def suits_blas(self, factors: Sequence[Expr], reduced: tuple[Index, ...]) -> bool:
        """Whether a step is best left without any further factor."""
        is_sum = (self._over, self._times) == (ADD, MULTIPLY)
        return is_sum and is_tall_product(factors, reduced, self.catalog)

    def finish(self, factors: Sequence[Expr]) -> tuple[Expr, float]:
        """The product of factors that hold no aggregated index, and the cost of evaluating it."""
        product = terms.combine(self._times, factors)
        return product, self.catalog.cost_of_storing(product)

    def _is_counted(self, factor: Expr) -> bool:
        """Whether its fills are skipped by counting them, which any other factor would prevent."""
        if factor not in self._counted:
            fill = self.catalog.annotate(factor).fill
            skips_none = fill is None or terms.usually_annihilates(self._times, 0, fill)
            self._counted[factor] = not skips_none
        return self._counted[factor]

    def _is_filter(self, factor: Expr) -> bool:
        is_vector = len(factor.free) == 1
        return self._can_filter and is_vector and self.catalog.annotate(factor).fill == 0

    def _density(self, factor: Expr) -> float:
        """The density of a factor. A formula in indices counts as sparse, so it is never stored."""
        known = self._densities.get(id(factor))
        if known is None:
            density = self.catalog.density(factor) if terms.reads_tensors(factor) else _DENSEST_MASK
            known = self._densities[id(factor)] = (factor, density)
        return known[1]
