"""Expressions for the size of an expansion's terms, to which its rounding error is proportional."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from galley_mlir.ir.build import apply, literal
from galley_mlir.ir.expr import Aggregate, Expr, Literal
from galley_mlir.ir.operators import ADD, MULTIPLY, OPERATORS
from galley_mlir.logical.accuracy.hazards import SumTerm, is_sum, terms_or_factors
from galley_mlir.logical.analysis.canonical import bound_by_number
from galley_mlir.logical.analysis.marks import SPLIT, sealed
from galley_mlir.logical.analysis.terms import combine, is_map, operands
from galley_mlir.logical.analysis.values import Values
from galley_mlir.logical.rules.backgrounds.split_background import split_terms
from galley_mlir.stats import dense_size

ABSOLUTE = OPERATORS["absolute"]

_MOST_FLAT = 4
"""How many times its constant the rest of a flat factor may be."""


@dataclass
class Magnitudes:
    """Builds those expressions, with no `abs` around what `values` prove not to be negative."""

    values: Values

    def of(self, factors: Iterable[Expr]) -> list[Expr]:
        return [self.power(x, 1) for x in factors]

    def power(self, expr: Expr, degree: int) -> Expr:
        """The expression with the magnitude of each thing that it multiplies raised to a power.

        What is never negative stays as it is, so that the expansion's own queries can be shared.
        """
        inner = terms_of(expr) if is_map(expr, SPLIT) else terms_or_factors(expr)
        powers = tuple(self.power(x, degree) for x in inner)
        if isinstance(expr, Aggregate) and powers:
            return Aggregate(ADD, expr.indices, powers[0])
        if powers:
            return combine(ADD if is_sum(expr) else MULTIPLY, powers)
        is_even = degree % 2 == 0 and expr.dtype.kind == "f"
        if not is_even and self.values.sign(expr) < 1:
            expr = apply(ABSOLUTE, expr)
        return combine(MULTIPLY, [sealed(expr) if is_sum(expr) else expr] * degree)

    def products(self, term: SumTerm) -> list[list[Expr]]:
        """Products whose sum is about as large as the expanded factors' terms, if those cancel.

        A term cancels only if the rest are as large, so they can stand in for the costliest one.
        The even powers of all the terms cost nothing, since the expansion has them too.
        """
        flat, factors = self.set_flat_apart(term)
        if not is_power(factors):
            sizes = self.of(factors)
            if flat:
                return [[*flat, *sizes]]
            return [
                [*sizes[:k], self.power(small, 1), *sizes[k + 1 :]]
                for k, factor in enumerate(factors)
                for small in all_but_largest(factor)
            ]
        first, degree = factors[0], len(factors)
        is_shared = degree % 2 == 0 and first.dtype.kind == "f" and not is_map(first, SPLIT)
        if flat or is_shared or not is_pointwise(first):
            return [[*flat, self.power(x, degree)] for x in terms_of(first)]
        return [[self.power(x, degree)] for x in all_but_largest(first)] * 2

    def set_flat_apart(self, term: SumTerm) -> tuple[list[Literal], list[Expr]]:
        """The sizes of the flat factors of a product of several, and its other factors.

        A flat factor, such as `1 - A[i,j]` for an adjacency matrix, has one sign, and terms that
        are never much larger than its constant.
        """
        sizes = [self._flat_size(x) if len(term.factors) > 1 else None for x in term.factors]
        others = [x for x, size in zip(term.factors, sizes, strict=True) if size is None]
        return [size for size in sizes if size is not None], others

    def _flat_size(self, factor: Expr) -> Literal | None:
        terms = terms_of(factor)
        constants = [abs(x.value) for x in terms if isinstance(x, Literal)]
        if len(terms) != 2 or len(constants) != 1 or not self.values.sign(factor):
            return None
        size = sum(self.values.bounds(term).magnitude for term in terms)
        is_flat = size <= (1 + _MOST_FLAT) * constants[0]
        return literal(size, np.finfo(factor.dtype).dtype) if is_flat else None


def is_power(factors: Sequence[Expr]) -> bool:
    """Whether the factors are all the same."""
    return len(set(map(bound_by_number, factors))) == 1


def is_pointwise(expr: Expr) -> bool:
    """Whether no inner aggregate is multiplied out with it."""
    return not isinstance(expr, Aggregate) and all(map(is_pointwise, terms_or_factors(expr)))


def terms_of(factor: Expr) -> Sequence[Expr]:
    return split_terms(factor) if is_map(factor, SPLIT) else operands(ADD, factor)


def all_but_largest(factor: Expr) -> Sequence[Expr]:
    """The terms, without the one of most entries among those that hold no sum of their own."""
    terms = list(terms_of(factor))
    plain = [x for x in terms if not any(map(is_sum, operands(MULTIPLY, x)))]
    if len(terms) > 1 and plain:
        terms.remove(max(plain, key=lambda x: dense_size(x.free)))
    return terms
