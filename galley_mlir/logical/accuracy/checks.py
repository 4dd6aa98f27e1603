"""The checks that find the entries of an expanded sum which have lost too many digits.

The rounding error of an expansion goes with the size of its terms. An entry is kept if that size
is at most `most_loss` times the size of the terms as written, for which the result is a floor.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from galley_mlir.ir import operators as ops
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Aggregate, Expr, IndexValue, Map, ordered_indices, rename_indices
from galley_mlir.ir.operator import DType
from galley_mlir.ir.queries.redo import CANCELLED
from galley_mlir.logical.accuracy.hazards import SumTerm, is_sum
from galley_mlir.logical.accuracy.magnitudes import (
    ABSOLUTE,
    Magnitudes,
    all_but_largest,
    is_pointwise,
    is_power,
    terms_of,
)
from galley_mlir.logical.accuracy.methods import widened
from galley_mlir.logical.analysis.background import background_splits
from galley_mlir.logical.analysis.canonical import bound_by_number
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.marks import SPLIT, sealed, unsplit
from galley_mlir.logical.analysis.terms import combine, has_aggregate, is_map, operands
from galley_mlir.logical.costs import SPARSE_BELOW
from galley_mlir.logical.rules.normalize import SQUARE, normalized

MOST_LOSS = {4: 2.0**5, 8: 2.0**8}
"""By the bytes of a real number: how many times smaller than its terms a result may be."""

_MOST_FOR_ROWS = 0.5
"""The share of the sum's own cost that may go to finding its crowded rows."""


def most_loss(dtype: DType) -> float:
    return MOST_LOSS[np.finfo(dtype).dtype.itemsize]


class Checks:
    """Builds the conditions under which an entry is redone, as expressions over drafts.

    `plan` turns a sum into an expression over drafts, multiplying out all the sums inside it.
    """

    def __init__(self, context: RuleContext, plan: Callable[[Expr], Expr]) -> None:
        self._catalog = context.catalog
        self._plan = plan
        self.magnitudes = Magnitudes(context.laws.values)

    def cheapest(self, term: SumTerm, value: Expr) -> list[Expr]:
        """The cheapest conditions that check `value`, the expanded form of the term."""
        if self._is_by_factor(term):
            return self._by_factor(term, value)
        condition = self.by_entry(term, value, most_loss(value.dtype))
        crowded = self._crowded_rows(term, value)
        return [condition if crowded is None else apply(ops.AND, crowded, condition)]

    def _crowded_rows(self, term: SumTerm, value: Expr) -> Expr | None:
        """The rows of `sum[j]((X[i,j] - m[j]) * V[j,c])` that store half of the background.

        In any other row the unstored terms alone are nearly as large as those of the expansion.
        None for other sums, and where it would cost more than it spares in false alarms.
        """
        catalog, (factor, *others) = self._catalog, term.factors
        if others or not is_pointwise(factor) or any(map(has_aggregate, term.weights)):
            return None
        found = next(background_splits(self._plan(unsplit(factor)), catalog), None)
        if found is None:
            return None
        background = found.background
        if any(map(is_sum, operands(ops.MULTIPLY, background))):
            background = sealed(background)
        product = combine(ops.MULTIPLY, self.magnitudes.of([background, *term.weights]))
        # What is the same along the sum scales the stored part and the total alike.
        sizes = [x for x in operands(ops.MULTIPLY, product) if x.free.intersection(term.reduced)]
        if not sizes:
            return None
        size = normalized(combine(ops.MULTIPLY, sizes))
        columns = tuple(x for x in ordered_indices(size) if x not in found.stored.free)
        if not columns or not found.stored.free.issuperset(term.reduced):
            return None
        total = self._plan(Aggregate(ops.ADD, term.reduced, size))
        least = catalog.draft(ops.MINIMUM, columns, total)
        peak = catalog.draft(ops.MAXIMUM, columns, size)
        stored = catalog.draft(ops.ADD, term.reduced, apply(ops.WHERE, found.stored, peak, 0))
        is_roomy = apply(ops.LESS_EQUAL, apply(ops.MULTIPLY, stored, 2), least)
        crowded = catalog.draft_shared(None, (), apply(ops.INVERT, is_roomy))
        return crowded if catalog.cost(crowded) < _MOST_FOR_ROWS * catalog.cost(value) else None

    def has_false_alarms(self, term: SumTerm) -> bool:
        """Whether the cheapest check also fails an entry whose true value is near zero."""
        return not self._is_by_factor(term) and not self.is_nonnegative(term)

    def by_entry(self, term: SumTerm, value: Expr, loss: float) -> Expr:
        """Compare each entry of `value` with the size of the terms that cancel in it.

        A value in a wider dtype than the term's is compared with a size in that dtype.
        """
        bound = self._bound(term, is_wide=value.dtype.itemsize > term.written.dtype.itemsize)
        if not self.is_nonnegative(term):
            return _cancelled(apply(ABSOLUTE, value), bound, loss)
        condition = _cancelled(value, bound, loss)
        terms, squares = list(operands(ops.ADD, value)), operands(ops.ADD, bound)
        crosses = [x for x in terms if x not in squares]
        are_sparse = all(x.free and self._catalog.density(x) < SPARSE_BELOW for x in crosses)
        if crosses and are_sparse and Counter(squares) <= Counter(terms):
            # Where the value is the bound itself nothing cancels, so the check stays sparse.
            meets = combine(ops.OR, [apply(ops.NOT_EQUAL, x, 0) for x in crosses])
            return apply(ops.AND, meets, condition)
        return condition

    def overflows(self, term: SumTerm) -> Expr:
        """The condition that the terms overflow, for a result that needs no other check."""
        return apply(ops.EQUAL, self._bound(term), np.inf)

    def _bound(self, term: SumTerm, *, is_wide: bool = False) -> Expr:
        weights, products = self.magnitudes.of(term.weights), self.magnitudes.products(term)
        if is_wide:
            weights, *products = (list(map(widened, x)) for x in (weights, *products))
        return self._total(SumTerm(term.reduced, tuple(weights)), products)

    def is_nonnegative(self, term: SumTerm) -> bool:
        """Whether the sum is proved not to be negative. No input is scanned for an odd power."""
        _, factors = self.magnitudes.set_flat_apart(term)
        is_even = is_power(factors) and len(factors) % 2 == 0
        may_be = is_even or all(is_map(x, SPLIT) for x in factors)
        return may_be and self.magnitudes.values.sign(term.written) > 0

    def _is_by_factor(self, term: SumTerm) -> bool:
        _, factors = self.magnitudes.set_flat_apart(term)
        is_real = all(x.dtype.kind == "f" and not is_map(x, SPLIT) for x in term.factors)
        return is_real and len(factors) > 1 and not is_power(factors)

    def _by_factor(self, term: SumTerm, value: Expr) -> list[Expr]:
        """Check each factor by itself, as each column for a covariance.

        A product of different factors is often truly near zero, so its entries tell nothing.
        This bounds the error by the product of the factors' norms, as for any dot product.
        """
        loss = most_loss(value.dtype) ** (2 / len(term.factors))
        weights = self.magnitudes.of(x for x in term.weights if x.free.intersection(term.reduced))
        conditions = []
        for factor in {bound_by_number(x): x for x in term.factors}.values():
            free = factor.free.union(*(x.free for x in weights))
            reduced = tuple(index for index in term.reduced if index in free)
            total = partial(self._total, SumTerm(reduced, tuple(weights)))
            if (votes := self._votes(factor, loss)) is not None:
                conditions.append(apply(ops.GREATER, total([[votes]]), 0))
                continue
            squares = self._from_diagonal(term, factor, value) or total([[factor, factor]])
            bound = total([[self.magnitudes.power(x, 2)] for x in terms_of(factor)])
            conditions.append(_cancelled(squares, bound, loss))
        return conditions

    def _votes(self, factor: Expr, loss: float) -> Expr | None:
        """An expression whose sum is positive if a factor with a sparse operand mostly cancels.

        Only stored entries can cancel. Unlike a norm, a vote is not swayed by a few outliers,
        which the other factors might wipe out.
        """
        if not is_pointwise(factor):
            return None
        factor = self._plan(factor)
        found = next(background_splits(factor, self._catalog), None)
        if found is None:
            return None
        size = combine(ops.ADD, [self.magnitudes.power(x, 2) for x in all_but_largest(factor)])
        cancels = apply(ops.LESS, apply(ops.MULTIPLY, apply(SQUARE, factor), loss / 2), size)
        vote = apply(ops.WHERE, cancels, size, apply(ops.NEGATIVE, size))
        return sealed(apply(ops.WHERE, found.stored, vote, 0))

    def _from_diagonal(self, term: SumTerm, factor: Expr, value: Expr) -> Expr | None:
        """The sums of squares of a join's columns, which cost least from their Gram matrix."""
        own = factor.free.difference(term.reduced)
        is_join = not term.weights and len(term.factors) == 2 and not is_pointwise(factor)
        if not is_join or len(own) != 1 or len(value.free) != 2:
            return None
        (column,), (other,) = own, value.free - own
        renamed = {bound_by_number(rename_indices(x, {other: column})) for x in term.factors}
        if column.extent != other.extent or len(renamed) > 1:
            return None
        on_diagonal = apply(ops.EQUAL, IndexValue(column), IndexValue(other))
        return self._catalog.draft(ops.ADD, (other,), apply(ops.WHERE, on_diagonal, value, 0))

    def _total(self, outer: SumTerm, products: list[list[Expr]]) -> Expr:
        """The plan of the sum `outer`, with each of the products beside its weights in turn."""
        sums = [SumTerm(outer.reduced, (*outer.weights, *product)) for product in products]
        return combine(ops.ADD, [self._plan(x.written) for x in sums])


def _cancelled(size: Expr, bound: Expr, loss: float) -> Expr:
    return Map(CANCELLED, (size, apply(ops.MULTIPLY, bound, 1 / loss)), ops.BOOL)
