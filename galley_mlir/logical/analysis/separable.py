"""Writes a background as a sum of products, in which no factor has all the indices.

Its total then takes a pass over each factor, and none over the cells. An equality of keys is
such a factor too, since a join takes its total.

>>> case = example("y[i,j] = abs(u[i] * v[j]) + w[j]")
>>> show(separated(case.expr, case.expr.free, case.context.laws))
abs(u[i]) * abs(v[j]) + w[j]
"""

from __future__ import annotations

from functools import partial

import numpy as np

from galley_mlir.ir import operators as ops
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Expr, Index, Map
from galley_mlir.ir.queries.joins import is_join
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import unwrapped
from galley_mlir.logical.analysis.terms import combine, constant, is_map, operands, uncast

_ABSOLUTE, _EXP = ops.OPERATORS["absolute"], ops.OPERATORS["exp"]


def separated(background: Expr, span: frozenset[Index], laws: Laws) -> Expr | None:
    """The background in that form, or None if a factor would have every index of `span`."""
    if not span <= background.free:
        return background
    products = [_factors(term, span, laws) for term in operands(ops.ADD, unwrapped(background))]
    if any(span <= x.free and not _is_match(x) for factors in products for x in factors):
        return None
    return combine(ops.ADD, [combine(ops.MULTIPLY, x) for x in products])


def _is_match(factor: Expr) -> bool:
    return is_map(test := uncast(factor), ops.EQUAL) and is_join(test)


def _factors(expr: Expr, span: frozenset[Index], laws: Laws) -> list[Expr]:
    if not isinstance(expr, Map) or not span <= expr.free:
        return [expr]
    op, (first, *rest), dtype = expr.op, expr.args, expr.dtype
    if op == ops.MULTIPLY:
        return [factor for arg in expr.args for factor in _factors(arg, span, laws)]
    if op == ops.CAST and first.dtype == ops.BOOL:
        return [cast(test, dtype) for test in operands(ops.AND, first)]
    if first.dtype.kind != "f":
        return [expr]
    if op == ops.DIVIDE:
        inverses = [Map(op, (constant(1, dtype), x), dtype) for x in _factors(rest[0], span, laws)]
        return [*_factors(first, span, laws), *inverses]
    if op == _ABSOLUTE:
        return [Map(op, (factor,), dtype) for factor in _factors(first, span, laws)]
    terms = _terms(first, span) if op == _EXP else []
    if len(terms) > 1 and laws.allow(partial(_are_moderate, terms, laws)):
        return [Map(op, (term,), dtype) for term in terms]
    return [expr]


def _terms(expr: Expr, span: frozenset[Index]) -> list[Expr]:
    """The terms of a sum, each with the factors that scale the whole."""
    factors = operands(ops.MULTIPLY, expr)
    scales = [x for x in factors if not span <= x.free]
    sums = [x for x in factors if x not in scales]
    if len(sums) != 1 or not is_map(sums[0], ops.ADD):
        return [expr]
    parts = (part for term in sums[0].args for part in _terms(term, span))
    return [combine(ops.MULTIPLY, [*scales, part]) for part in parts]


def _are_moderate(terms: list[Expr], laws: Laws) -> bool:
    """Whether the terms' exponentials overflow or vanish only where that of their sum does."""
    if {laws.values.sign(term) for term in terms} in ({1}, {-1}):
        return True
    most = float(-np.log(np.finfo(terms[0].dtype).tiny))
    return laws.values.proves(lambda of: sum(bounds(x, of).magnitude for x in terms) < most)
