"""Rewrites a statement into the few forms that the other rules have to know (paper §4.1).

>>> try_rule(normalize, "s = sum[i](sum[j](A[i,j] ** 2 - u[i] * v[j]))")
s = sum[i,j](A[i,j] * A[i,j] + -1.0 * u[i] * v[j])

A floating-point difference in parentheses is usually there to cancel first, so `a + (b - c)`
becomes `a + 1 * (b + -1 * c)`, whose factor keeps the sums from merging. `restore_spellings` brings
back the cheaper spellings once a plan is chosen.
"""

from __future__ import annotations

from galley_mlir.ir.algebra import fold, identity
from galley_mlir.ir.expr import Aggregate, Expr, Literal, Map, rewrite
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import ADD, MULTIPLY, NEGATIVE, OPERATORS, POWER, SUBTRACT
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import combine, constant, is_map, operands, size

SQUARE = OPERATORS["square"]
_LARGEST_COPIED_BASE = 64
"""The most nodes of a base whose power becomes a product, lest nested powers blow up."""


def normalize(statement: Query, context: RuleContext) -> Query:
    return Query(statement.name, statement.indices, normalized(statement.expr))


def normalized(expr: Expr) -> Expr:
    """The normal form. Copies of a base may bind the same names, so rename afterwards."""
    return rewrite(expr, _normalize_node)


def expand_power(expr: Expr) -> Expr:
    """A square or a cube as a product. Anything else is returned as it is."""
    match expr:
        case Map(op, (base,), dtype) if op == SQUARE:
            exponent = 2
        case Map(op, (base, Literal(value)), dtype) if op == POWER and value in (2, 3):
            exponent = 2 if value == 2 else 3
        case _:
            return expr
    if base.dtype != dtype or size(base) > _LARGEST_COPIED_BASE:
        return expr
    return combine(MULTIPLY, [base] * exponent)


def is_minus_one(expr: Expr) -> bool:
    return isinstance(expr, Literal) and bool(expr.value == constant(-1, expr.dtype).value)


def _normalize_node(node: Expr) -> Expr:
    match node:
        case Aggregate(op, indices) if not all(index.extent for index in indices):
            empty = identity(op, node.dtype)
            return node if empty is None else Literal(empty)
        case Aggregate(op, indices, Aggregate() as inner):
            if inner.op == op and set(indices).isdisjoint(inner.indices):
                return Aggregate(op, indices + inner.indices, inner.body)
    if not isinstance(node, Map):
        return node
    values = [arg.value for arg in node.args if isinstance(arg, Literal)]
    if len(values) == len(node.args) and node.op != POWER:
        return Literal(fold(node.op, values, node.dtype))
    if node.op == SUBTRACT:
        return combine(ADD, [node.args[0], _negate(node.args[1])])
    if node.op == NEGATIVE:
        return _negate(node.args[0])
    if node.op == ADD:
        first, *rest = node.args
        return _without_identities(combine(ADD, [first, *map(_keep_together, rest)]))
    if node.op.associative:
        return _without_identities(combine(node.op, node.args))
    return expand_power(node)


def _negate(expr: Expr) -> Expr:
    if isinstance(expr, Literal):
        return Literal(fold(NEGATIVE, [expr.value], expr.dtype))
    if is_map(expr, ADD) and expr.dtype.kind in "iu":
        return combine(ADD, map(_negate, expr.args))
    first, *rest = operands(MULTIPLY, expr)
    if is_minus_one(first):
        return combine(MULTIPLY, rest)
    return combine(MULTIPLY, [constant(-1, expr.dtype), first, *rest])


def _keep_together(term: Expr) -> Expr:
    parts = operands(ADD, term)
    is_difference = len(parts) > 1 and any(is_minus_one(operands(MULTIPLY, x)[0]) for x in parts)
    if term.dtype.kind not in "fc" or not is_difference:
        return term
    return Map(MULTIPLY, (constant(1, term.dtype), term), term.dtype)


def _without_identities(expr: Expr) -> Expr:
    assert isinstance(expr, Map)
    if expr.dtype.kind == "c" or not any(isinstance(arg, Literal) for arg in expr.args):
        return expr
    neutral = identity(expr.op, expr.dtype)
    kept = [arg for arg in expr.args if not (isinstance(arg, Literal) and arg.value == neutral)]
    return combine(expr.op, kept or expr.args[:1])
