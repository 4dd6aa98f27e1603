"""Lifts aggregates above the operators that distribute over them (paper §4.1, rules 2 and 3).

    sum[j](A[i,j] * sum[k](B[j,k] * x[k]))  becomes  sum[j,k](A[i,j] * B[j,k] * x[k])
    sum[j](where(M[i,j], a[j], 0))          becomes  sum[j](float64(M[i,j]) * a[j])
    sum[j](A[i,j] * B[j,k] / d[i])          becomes  sum[j](A[i,j] * B[j,k] * (1 / d[i]))

One aggregate over one product leaves the search free to choose any order. The last two forms hide
products, and are exposed only where the values are finite. Bound indices must be named apart.
"""

from __future__ import annotations

from galley_mlir.ir.algebra import identity, may_distribute
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import Aggregate, Expr, Index, Literal, Map, children, with_children
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, AND, DIVIDE, MULTIPLY, WHERE
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import is_guarded
from galley_mlir.logical.analysis.terms import (
    combine,
    constant,
    is_product,
    operands,
    replace_argument,
)


def lift_aggregates(expr: Expr, laws: Laws) -> Expr:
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


def _lift_from(expr: Expr, laws: Laws, over: Operator) -> Expr:
    """Lift within an aggregate's body. Its own kind goes first, since those can merge with it."""
    if not isinstance(expr, Map):
        return expr
    if expr.op == over or may_distribute(expr.op, over, expr.dtype, 0):
        args = tuple(_lift_from(arg, laws, over) for arg in expr.args)
        return _lift_node(Map(expr.op, args, expr.dtype), laws, over)
    return expr


def _lift_node(node: Map, laws: Laws, over: Operator | None = None) -> Expr:
    if not is_product(node):
        return node
    args = list(node.args)
    lifted: tuple[Index, ...] = ()
    for position, arg in enumerate(node.args):
        if not isinstance(arg, Aggregate) or over not in (None, arg.op):
            continue
        if laws.can_expand(node, arg.op, position):
            over, args[position], lifted = arg.op, arg.body, lifted + arg.indices
    body = combine(node.op, args)
    return Aggregate(over, lifted, body) if over and lifted else body


def _merge(node: Aggregate, laws: Laws) -> Expr:
    """`sum[i](sum[j](a) + b)` becomes `sum[i,j](a) + sum[i](b)`."""
    terms = operands(node.op, node.body)
    if not any(isinstance(term, Aggregate) and term.op == node.op for term in terms):
        return node
    if len(terms) > 1 and not laws.allow():
        return node
    return combine(
        node.op,
        [
            Aggregate(node.op, node.indices + term.indices, term.body)
            if isinstance(term, Aggregate) and term.op == node.op
            else Aggregate(node.op, node.indices, term)
            for term in terms
        ],
    )


def expose_products(expr: Expr, over: Operator, laws: Laws) -> Expr:
    """The body of an aggregate by `over`, with a `where` or a division as a product."""
    dtype = expr.dtype
    times = for_dtype(MULTIPLY, dtype)
    if not isinstance(expr, Map) or over != for_dtype(ADD, dtype):
        return expr
    if expr.op in (over, times):
        return combine(expr.op, [expose_products(arg, over, laws) for arg in expr.args])
    match expr.args:
        case (condition, value, Literal(other)) if (
            expr.op == WHERE
            and other == identity(over, dtype)
            and laws.allow(lambda: laws.values.is_finite(value))
        ):
            masks = [cast(mask, dtype) for mask in operands(AND, condition)]
            return combine(times, [*masks, expose_products(value, over, laws)])
        case (Map() | Aggregate() as value, _) if expr.op == DIVIDE:
            if laws.can_expand(expr, over, 0):
                reciprocal = replace_argument(expr, 0, constant(1, dtype))
                return combine(times, [expose_products(value, over, laws), reciprocal])
    return expr
