"""The tests that condemn the entries of an expanded sum which have lost too many digits.

The rounding error of an expansion goes with the size of its terms. An entry is kept if that size
is at most `most_loss` times the size of the terms as written, for which the result is a floor.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from galley_mlir.ir.build import apply, literal
from galley_mlir.ir.expr import (
    Aggregate,
    Expr,
    Index,
    IndexValue,
    Map,
    ordered_indices,
    rename_indices,
)
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import (
    ADD,
    AND,
    BOOL,
    EQUAL,
    GREATER,
    INVERT,
    LESS,
    LESS_EQUAL,
    MAXIMUM,
    MINIMUM,
    MULTIPLY,
    NEGATIVE,
    NOT_EQUAL,
    OPERATORS,
    OR,
    WHERE,
)
from galley_mlir.ir.redo import CANCELLED
from galley_mlir.logical.accuracy.hazards import Term, is_sum, parts
from galley_mlir.logical.accuracy.signs import sign_of
from galley_mlir.logical.background import parts_of, split_terms
from galley_mlir.logical.catalog import Catalog
from galley_mlir.logical.cost import SPARSE_BELOW
from galley_mlir.logical.marks import SPLIT, is_marked, sealed, unsplit
from galley_mlir.logical.normalize import SQUARE, normalize
from galley_mlir.logical.rename import bound_by_number
from galley_mlir.logical.terms import combine, constant, has_aggregate, operands
from galley_mlir.logical.values import Values
from galley_mlir.stats import dense_size

MOST_LOSS = {4: 2.0**5, 8: 2.0**8}
"""By the bytes of a real number: how many times smaller than its terms a result may be."""

_MOST_FOR_ROWS = 0.5

ABSOLUTE = OPERATORS["absolute"]


def most_loss(dtype: DType) -> float:
    return MOST_LOSS[np.finfo(dtype).dtype.itemsize]


class Checks:
    """Each method gives conditions under which to redo an entry, over drafts.

    `plan` turns a sum into an expression over drafts, multiplying out all the sums inside it.
    """

    def __init__(self, catalog: Catalog, values: Values, plan: Callable[[Expr], Expr]) -> None:
        self._catalog = catalog
        self._values = values
        self._plan = plan

    def cheapest(self, term: Term, value: Expr) -> list[Expr]:
        """The check for the fast plan, whose result is `value`."""
        if _is_checked_by_factor(term):
            return self._by_factor(term, value)
        condition = self.by_entry(term, value, most_loss(value.dtype))
        crowded = self._crowded_rows(term, value)
        return [condition if crowded is None else Map(AND, (crowded, condition), BOOL)]

    def _crowded_rows(self, term: Term, value: Expr) -> Expr | None:
        """For `sum[j]((X[i,j] - m[j]) * V[j,c])`: the rows that store half of a background.

        In any other row the unstored terms alone are nearly as large as those of the expansion.
        None for other sums, and where it would cost more than it spares in false alarms.
        """
        catalog, (factor, *others) = self._catalog, term.factors
        if others or not _is_pointwise(factor) or any(map(has_aggregate, term.weights)):
            return None
        found = next(parts_of(self._plan(unsplit(factor)), catalog), None)
        if found is None:
            return None
        background = found.background
        if any(map(is_sum, operands(MULTIPLY, background))):
            background = sealed(background)
        size = normalize(combine(MULTIPLY, self.magnitudes([background, *term.weights])))
        columns = tuple(x for x in ordered_indices(size) if x not in found.stored.free)
        if not columns or not found.stored.free.issuperset(term.reduced):
            return None
        least = catalog.draft(MINIMUM, columns, self._plan(Aggregate(ADD, term.reduced, size)))
        peak = catalog.draft(MAXIMUM, columns, size)
        stored = catalog.draft(ADD, term.reduced, apply(WHERE, found.stored, peak, 0))
        is_roomy = apply(LESS_EQUAL, apply(MULTIPLY, stored, 2), least)
        crowded = catalog.share(catalog.draft(None, (), apply(INVERT, is_roomy)))
        return crowded if catalog.cost(crowded) < _MOST_FOR_ROWS * catalog.cost(value) else None

    def may_condemn_falsely(self, term: Term) -> bool:
        """Whether the cheapest check also condemns an entry that is near zero by right."""
        return not _is_checked_by_factor(term) and not self.is_nonnegative(term)

    def by_entry(self, term: Term, value: Expr, loss: float) -> Expr:
        """Compare each entry of `value` with the size of the terms that cancel in it."""
        bound = self._bound(term)
        if not self.is_nonnegative(term):
            return _cancelled(apply(ABSOLUTE, value), bound, loss)
        condition = _cancelled(value, bound, loss)
        terms, squares = list(operands(ADD, value)), operands(ADD, bound)
        crosses = [x for x in terms if x not in squares]
        are_sparse = all(x.free and self._catalog.density(x) < SPARSE_BELOW for x in crosses)
        if crosses and are_sparse and Counter(squares) <= Counter(terms):
            # Where the value is the bound itself nothing cancels, so the check stays sparse.
            meets = combine(OR, [apply(NOT_EQUAL, x, 0) for x in crosses])
            return Map(AND, (meets, condition), BOOL)
        return condition

    def overflows(self, term: Term) -> Expr:
        """For a result that needs no other check."""
        return apply(EQUAL, self._bound(term), np.inf)

    def _bound(self, term: Term) -> Expr:
        return self._total(term.reduced, self.magnitudes(term.weights), self._term_sizes(term))

    def is_nonnegative(self, term: Term) -> bool:
        return sign_of(term.written, self._values) > 0 if _may_be_definite(term) else False

    def _term_sizes(self, term: Term) -> list[list[Expr]]:
        """Products whose sum is about as large as the expansion's terms, if those cancel.

        A term cancels only if the rest are as large, so they can stand in for the costliest one.
        The even powers of all the terms cost nothing, since the expansion has them too.
        """
        first, degree = term.factors[0], len(term.factors)
        if not _is_power(term):
            sizes = [self._power(factor, 1) for factor in term.factors]
            return [
                [*sizes[:k], self._power(small, 1), *sizes[k + 1 :]]
                for k, factor in enumerate(term.factors)
                for small in _all_but_largest(factor)
            ]
        is_shared = degree % 2 == 0 and first.dtype.kind == "f" and not is_marked(first, SPLIT)
        if is_shared or not _is_pointwise(first):
            return [[self._power(x, degree)] for x in _terms(first)]
        return [[self._power(x, degree)] for x in _all_but_largest(first)] * 2

    def _by_factor(self, term: Term, value: Expr) -> list[Expr]:
        """Check each factor by itself, as each column for a covariance.

        A product of different factors is often near zero by right, so its entries tell nothing.
        This bounds the error by the product of the factors' norms, as for any dot product.
        """
        loss = most_loss(value.dtype) ** (2 / len(term.factors))
        weights = self.magnitudes(x for x in term.weights if x.free.intersection(term.reduced))
        conditions = []
        for factor in {bound_by_number(x): x for x in term.factors}.values():
            free = factor.free.union(*(x.free for x in weights))
            reduced = tuple(index for index in term.reduced if index in free)
            total = partial(self._total, reduced, weights)
            if (votes := self._votes(factor, loss)) is not None:
                conditions.append(apply(GREATER, total([[votes]]), 0))
                continue
            squares = self._from_diagonal(term, factor, value) or total([[factor, factor]])
            bound = total([[self._power(x, 2)] for x in _terms(factor)])
            conditions.append(_cancelled(squares, bound, loss))
        return conditions

    def _votes(self, factor: Expr, loss: float) -> Expr | None:
        """For a factor with a sparse operand: what adds up above zero if it mostly cancels.

        Only stored entries can cancel. Unlike a norm, a vote is not swayed by a few outliers,
        which the other factors might wipe out.
        """
        if not _is_pointwise(factor):
            return None
        factor = self._plan(factor)
        found = next(parts_of(factor, self._catalog), None)
        if found is None:
            return None
        size = combine(ADD, [self._power(x, 2) for x in _all_but_largest(factor)])
        cancels = apply(LESS, apply(MULTIPLY, apply(SQUARE, factor), loss / 2), size)
        vote = apply(WHERE, cancels, size, apply(NEGATIVE, size))
        return sealed(apply(WHERE, found.stored, vote, 0))

    def _from_diagonal(self, term: Term, factor: Expr, value: Expr) -> Expr | None:
        """The sums of squares of a join's columns, which cost least from their Gram matrix."""
        own = factor.free.difference(term.reduced)
        if term.weights or len(term.factors) != 2 or _is_pointwise(factor):
            return None
        if len(own) != 1 or len(value.free) != 2:
            return None
        (column,), (other,) = own, value.free - own
        renamed = {bound_by_number(rename_indices(x, {other: column})) for x in term.factors}
        if column.extent != other.extent or len(renamed) > 1:
            return None
        on_diagonal = apply(EQUAL, IndexValue(column), IndexValue(other))
        entries = Map(WHERE, (on_diagonal, value, constant(0, value.dtype)), value.dtype)
        return self._catalog.draft(ADD, (other,), entries)

    def _total(
        self, reduced: tuple[Index, ...], weights: list[Expr], products: list[list[Expr]]
    ) -> Expr:
        bodies = [combine(MULTIPLY, [*weights, *product]) for product in products]
        return combine(ADD, [self._plan(Aggregate(ADD, reduced, body)) for body in bodies])

    def magnitudes(self, weights: Iterable[Expr]) -> list[Expr]:
        return [self._power(x, 1) for x in weights]

    def _power(self, expr: Expr, degree: int) -> Expr:
        """The expression with the magnitude of each thing that it multiplies raised to a power.

        What is never negative stays as it is, so that the expansion's own queries can be shared.
        """
        inner = _terms(expr) if is_marked(expr, SPLIT) else parts(expr)
        powers = tuple(self._power(x, degree) for x in inner)
        if isinstance(expr, Aggregate) and powers:
            return Aggregate(ADD, expr.indices, powers[0])
        if powers:
            return combine(ADD if is_sum(expr) else MULTIPLY, powers)
        is_even = degree % 2 == 0 and expr.dtype.kind == "f"
        if not is_even and sign_of(expr, self._values) < 1:
            expr = apply(ABSOLUTE, expr)
        return combine(MULTIPLY, itertools.repeat(sealed(expr) if is_sum(expr) else expr, degree))


def _cancelled(size: Expr, bound: Expr, loss: float) -> Expr:
    least = Map(MULTIPLY, (bound, literal(1 / loss, bound.dtype)), bound.dtype)
    return Map(CANCELLED, (size, least), BOOL)


def _is_checked_by_factor(term: Term) -> bool:
    is_real = all(x.dtype.kind == "f" and not is_marked(x, SPLIT) for x in term.factors)
    return is_real and not _is_power(term)


def _is_power(term: Term) -> bool:
    return len(set(map(bound_by_number, term.factors))) == 1


def _may_be_definite(term: Term) -> bool:
    """Whether it is worth reading bounds to find out. An odd power of a difference is not."""
    splits = [is_marked(x, SPLIT) for x in term.factors]
    return all(splits) or (_is_power(term) and len(term.factors) % 2 == 0)


def _is_pointwise(expr: Expr) -> bool:
    """Whether no inner aggregate is multiplied out with it."""
    return not isinstance(expr, Aggregate) and all(map(_is_pointwise, parts(expr)))


def _terms(factor: Expr) -> Sequence[Expr]:
    if isinstance(factor, Map) and factor.op == SPLIT:
        return split_terms(factor)
    return operands(ADD, factor)


def _all_but_largest(factor: Expr) -> Sequence[Expr]:
    """The terms, without the one of most entries among those that hold no sum of their own."""
    terms = list(_terms(factor))
    plain = [x for x in terms if not any(map(is_sum, operands(MULTIPLY, x)))]
    if len(terms) > 1 and plain:
        terms.remove(max(plain, key=lambda x: dense_size(x.free)))
    return terms
