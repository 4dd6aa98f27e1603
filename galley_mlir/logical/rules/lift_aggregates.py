"""Lifts aggregates above the operators that distribute over them (paper §4.1, rules 2 and 3).

>>> try_rule(lift_aggregates, "y[i] = sum[j](A[i,j] * sum[k](B[j,k] * x[k]))")
y[i] = sum[j,k](A[i,j] * B[j,k] * x[k])

One aggregate over one product leaves the search free to choose any order, which rounds differently.
In floating point no factor that moves may be infinite. Bound indices must be named apart.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeGuard

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import Aggregate, Expr, Index, Literal, Map, children, with_children
from galley_mlir.ir.input import Query
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, AND, DIVIDE, MULTIPLY, WHERE
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import is_guarded
from galley_mlir.logical.analysis.terms import combine, constant, is_product, operands


def lift_aggregates(statement: Query, context: RuleContext) -> Query:
    return Query(statement.name, statement.indices, lifted(statement.expr, context.laws))


def lifted(expr: Expr, laws: Laws) -> Expr:
    def lift(node: Expr) -> Expr:
        if is_guarded(node):  # the planner first chooses what to seal
            return node
        node = with_children(node, tuple(map(lift, children(node))))
        if isinstance(node, Aggregate):
            body = expose_products(node.body, node.op, laws)
            return _merge(Aggregate(node.op, node.indices, _lift_from(body, laws, node.op)), laws)
        return node

    def lift_outermost(node: Expr) -> Expr:
        if not isinstance(node, Map) or is_guarded(node):
            return node
        return _lift_node(Map(node.op, tuple(map(lift_outermost, node.args)), node.dtype), laws)

    return lift_outermost(lift(expr))


def lets_through(expr: Expr, over: Operator) -> TypeGuard[Map]:
    """Whether an aggregate by `over` may pass the operator at the top of the expression."""
    if not isinstance(expr, Map):
        return False
    return expr.op == over or may_distribute(expr.op, over, expr.dtype, 0)


def _lift_from(expr: Expr, laws: Laws, over: Operator) -> Expr:
    """Lift within an aggregate's body. Its own kind goes first, since those can merge with it."""
    if not lets_through(expr, over):
        return expr
    args = tuple(_lift_from(arg, laws, over) for arg in expr.args)
    return _lift_node(Map(expr.op, args, expr.dtype), laws, over)


def _lift_node(node: Map, laws: Laws, over: Operator | None = None) -> Expr:
    if not is_product(node):
        return node
    args = list(node.args)
    reduced: tuple[Index, ...] = ()
    for position, arg in enumerate(node.args):
        if not isinstance(arg, Aggregate) or over not in (None, arg.op):
            continue
        if laws.can_expand(node, arg.op, position):
            over, args[position], reduced = arg.op, arg.body, reduced + arg.indices
    body = combine(node.op, args)
    return Aggregate(over, reduced, body) if over and reduced else body


def _merge(node: Aggregate, laws: Laws) -> Expr:
    """`sum[i](sum[j](a) + b)` becomes `sum[i,j](a) + sum[i](b)`."""
    parts = operands(node.op, node.body)
    merged: dict[Expr, Expr] = {
        x: Aggregate(node.op, node.indices + x.indices, x.body)
        for x in parts
        if isinstance(x, Aggregate) and x.op == node.op
    }
    if not merged or (len(parts) > 1 and not laws.allow()):
        return node
    return combine(node.op, [merged.get(x) or replace(node, body=x) for x in parts])


def expose_products(expr: Expr, over: Operator, laws: Laws) -> Expr:
    """The body of a sum, with `where(c, a, 0)` as `c * a` and `a / d` as `a * (1 / d)`.

    The first needs a finite `a`, and the second a finite `d` that is never zero.
    """
    dtype = expr.dtype
    times = for_dtype(MULTIPLY, dtype)
    if not isinstance(expr, Map) or over != for_dtype(ADD, dtype):
        return expr
    if expr.op in (over, times):
        return combine(expr.op, [expose_products(arg, over, laws) for arg in expr.args])
    match expr.args:
        case (condition, value, Literal(other)) if expr.op == WHERE:
            if other == 0 and laws.allow(lambda: laws.values.is_finite(value)):
                masks = [cast(mask, dtype) for mask in operands(AND, condition)]
                return combine(times, [*masks, expose_products(value, over, laws)])
        case (Map() | Aggregate() as value, divisor) if expr.op == DIVIDE:
            if laws.can_expand(expr, over, 0):
                # A divisor such as `d[i] * d[j]` would tie its indices together.
                factors = operands(times, divisor)
                if any(factor.free == divisor.free for factor in factors):
                    factors = (divisor,)
                reciprocals = [Map(DIVIDE, (constant(1, dtype), x), dtype) for x in factors]
                return combine(times, [expose_products(value, over, laws), *reciprocals])
    return expr
