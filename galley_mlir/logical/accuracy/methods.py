"""Forms of a guarded sum that cancel less, for the entries that have failed its check."""

from __future__ import annotations

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.double_double import ADD_PAIRS, MULTIPLY_PAIRS, PAIR_DTYPE
from galley_mlir.ir.expr import Aggregate, Expr, Map, ordered_indices
from galley_mlir.ir.operators import ADD, MAXIMUM, MULTIPLY, SUBTRACT
from galley_mlir.ir.precision import wider
from galley_mlir.logical.accuracy.hazards import SumTerm, is_sum, terms_or_factors
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.marks import SPLIT, sealed
from galley_mlir.logical.analysis.terms import combine, has_aggregate, is_map
from galley_mlir.logical.rules.backgrounds.split_background import split_terms
from galley_mlir.logical.rules.normalize import normalized
from galley_mlir.stats import dense_size


def widened(expr: Expr) -> Expr:
    """The sums and products in twice the precision. What they are taken of rounds as before.

    >>> show(widened(example("s = sum[i](x[i] * exp(y[i]))", x="float32", y="float32").expr))
    sum[i](float64(x[i]) * float64(exp(y[i])))

    For float64 it is pairs of float64. The sum can then be expanded, and stay sparse.
    """
    is_pairs = wider(expr.dtype) == expr.dtype
    plus, times = (ADD_PAIRS, MULTIPLY_PAIRS) if is_pairs else (ADD, MULTIPLY)
    if is_map(expr, SPLIT):
        return combine(plus, split_terms(expr, widened))
    inner = tuple(map(widened, terms_or_factors(expr)))
    if not inner:
        return cast(expr, PAIR_DTYPE if is_pairs else wider(expr.dtype))
    if isinstance(expr, Aggregate):
        return Aggregate(plus, expr.indices, inner[0])
    return combine(plus if is_sum(expr) else times, inner)


def centred(term: SumTerm, catalog: Catalog) -> SumTerm | None:
    """The term with each difference of dense operands moved to near zero, if it has one.

    >>> case = example("D[i,j] = x[i] - y[j]")
    >>> case.show(*centred(SumTerm((), (), (normalized(case.expr),)), case.catalog).factors)
    $1 = max[i](x[i])
    seal(x[i] + -1.0 * $1) + seal(-1.0 * y[j] + $1)

    Near values subtract exactly, so an offset that both sides have is gone before any product.
    """
    factors = tuple(_centred(factor, catalog) for factor in term.factors)
    return None if factors == term.factors else term._replace(factors=factors)


def _centred(factor: Expr, catalog: Catalog) -> Expr:
    if not is_map(factor, ADD) or len(terms_or_factors(factor)) != 2 or factor.dtype.kind != "f":
        return factor
    small, large = sorted(terms_or_factors(factor), key=lambda side: dense_size(side.free))
    own = tuple(index for index in ordered_indices(small) if index not in large.free)
    if not own or has_aggregate(factor) or catalog.is_sparse(small) or catalog.is_sparse(large):
        return factor
    centre = catalog.draft_shared(MAXIMUM, own, small)
    sides = apply(SUBTRACT, small, centre), apply(ADD, large, centre)
    return Map(ADD, tuple(sealed(normalized(side)) for side in sides), factor.dtype)
