"""Counts the infinities and NaNs of a background apart, so that a sum can subtract the rest.

>>> try_rule(count_nonfinite, "y[i] = sum[j](A[i,j] / d[i] * x[j])", A="sparse", d="int8")
y[i] = sum[j](where(A[i,j] != 0.0, A[i,j] / float64(d[i]), 0.0) * x[j])
    + where(sum[j](int64(~isfinite(0.0 / float64(d[i]))) * int64(x[j] != 0.0))
            - sum[j](int64(A[i,j] != 0.0) * int64(~isfinite(0.0 / float64(d[i])))
                     * int64(x[j] != 0.0)) != 0, nan, 0.0)

`split_background` takes a total less its stored part, which a NaN in the total would spoil even
where it is stored over. Here integer sums tell which signs of infinity an entry gets from unstored
places. A NaN counts as both.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from galley_mlir.ir import operators as ops
from galley_mlir.ir.build import apply, cast, literal
from galley_mlir.ir.expr import INDEX_DTYPE, Aggregate, Expr, Index, Literal, Map
from galley_mlir.logical.analysis.background import factors_with_background, masked
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Policy
from galley_mlir.logical.analysis.sharp_bounds import ISFINITE
from galley_mlir.logical.analysis.terms import combine, constant, operands
from galley_mlir.logical.rules.backgrounds.split_background import split_background


def count_nonfinite(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    # Under the other policies no value is read, or all are taken to be finite.
    if node.op != ops.ADD or node.dtype.kind != "f" or context.laws.policy is not Policy.CHECK:
        return
    values, zero = context.laws.values, constant(0, node.dtype)
    factors = operands(ops.MULTIPLY, node.body)
    for group, (_, stored, background) in factors_with_background(factors, context.catalog):
        if values.is_finite(background) or stored.free <= background.free:
            continue
        weights = [factor for factor in factors if factor not in group]
        finite: Expr = apply(ops.WHERE, apply(ISFINITE, background), background, zero)
        if (value := values.only_value(finite)) is not None:
            finite = Literal(value)
        first = masked(stored, combine(ops.MULTIPLY, group), finite)
        rest = Aggregate(ops.ADD, node.indices, combine(ops.MULTIPLY, [first, *weights]))

        odd = cast(apply(ops.INVERT, apply(ISFINITE, background)), INDEX_DTYPE)
        nonzero = [cast(apply(ops.NOT_EQUAL, x, 0), INDEX_DTYPE) for x in weights]
        count = _over_unstored(node.indices, stored, [odd, *nonzero])
        if values.is_never_infinite(background):
            odd_total = _if_any(count, math.nan, zero)
        else:
            signs = _over_unstored(node.indices, stored, [odd, *map(_sign, (background, *weights))])
            sides = (
                _if_any(apply(ops.ADD, count, signs), math.inf, zero),
                _if_any(apply(ops.SUBTRACT, count, signs), -math.inf, zero),
            )
            odd_total = Map(ops.ADD, sides, node.dtype)
        for form in (rest, *split_background(rest, context)):
            yield Map(ops.ADD, (form, odd_total), node.dtype)
        return


def _over_unstored(indices: tuple[Index, ...], stored: Expr, factors: Sequence[Expr]) -> Expr:
    """The sum of a product of integers over the places that are not stored."""
    total = Aggregate(ops.ADD, indices, combine(ops.MULTIPLY, factors))
    at_entries = combine(ops.MULTIPLY, [cast(stored, INDEX_DTYPE), *factors])
    return apply(ops.SUBTRACT, total, Aggregate(ops.ADD, indices, at_entries))


def _sign(value: Expr) -> Expr:
    return apply(
        ops.WHERE,
        apply(ops.GREATER, value, 0),
        1,
        apply(ops.WHERE, apply(ops.LESS, value, 0), -1, 0),
    )


def _if_any(count: Expr, value: float, zero: Literal) -> Expr:
    return apply(ops.WHERE, apply(ops.NOT_EQUAL, count, 0), literal(value, zero.dtype), zero)
