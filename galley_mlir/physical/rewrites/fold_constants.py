"""Puts in the values of scalars, works out what is constant, and notes each node's support.

A constant query needs no kernel. Long sums and products are paired up, and a distance between
indices becomes two comparisons, which can narrow a loop.

>>> from tests.physical.examples import rewritten
>>> rewritten(fold_constants, "y[i] = sum[j](A[i,j] * (a + 1) * (abs(i - j) < 3))", a=1.5)
y[i] = sum[j](A[i,j] * 2.5 * float64((i - j < 3) & (i - j > -3)))
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.expr import Access, Expr, Literal, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import AND
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.support import Support
from galley_mlir.physical.rewrites.comparisons import index_comparison, split_distance
from galley_mlir.physical.rewrites.context import RewriteContext
from galley_mlir.physical.rewrites.specialize import absorbs_nan

MOST_CHAINED = 16
"""A longer sum or product is paired up as a tree, and not from left to right."""

_Simplified = tuple[Expr, bool]
"""A node, and whether it is a constant from a sparse tensor, whose zero annihilates NaN too."""


def fold_constants(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Folded:
    neutral = context.identity
    if any(index.extent == 0 for index in query.indices + query.reduced):
        value = query.dtype.type(0) if neutral is None else neutral
        return Folded(query.name, query.indices, value, query.expr)
    body, _ = _simplify(query.body, context)
    query = replace(query, body=body)
    if isinstance(body, Literal) and (neutral is None or same_value(body.value, neutral)):
        value = body.value if neutral is None else neutral
        return Folded(query.name, query.indices, value, query.expr)
    return query


def _simplify(expr: Expr, context: RewriteContext) -> _Simplified:
    if isinstance(expr, Access) and not expr.indices:
        return Literal(context.fill(expr)), context.traits[expr.name].given_sparse
    if not isinstance(expr, Map):
        return expr, False
    args = [_simplify(arg, context) for arg in expr.args]
    while len(args) > max(expr.op.arity, 2):
        width = 1 if len(args) <= MOST_CHAINED else len(args) // 2
        pairs = [_apply(expr, args[2 * k : 2 * k + 2], context) for k in range(width)]
        args = [*pairs, *args[2 * width :]]
    return _apply(expr, args, context)


def _apply(expr: Map, args: list[_Simplified], context: RewriteContext) -> _Simplified:
    node = Map(expr.op, tuple(arg for arg, _ in args), expr.dtype)
    for position, (arg, is_sparse) in enumerate(args):
        if is_sparse and isinstance(arg, Literal) and absorbs_nan(node.op, position, arg.value):
            return Literal(node.dtype.type(0)), True
    if not node.free:
        fills = [context.fill(arg) for arg in node.args]
        return Literal(fold(node.op, fills, node.dtype)), any(is_sparse for _, is_sparse in args)
    if sides := split_distance(node):
        both = [_apply(side, [(arg, False) for arg in side.args], context) for side in sides]
        return _apply(Map(AND, sides, node.dtype), both, context)
    if index_comparison(node):
        support = Support(np.False_, (), False)
    else:
        support = context.support(node)
        if support.fill is not None and not support.drivers:
            return Literal(support.fill), False
    context.supports[node] = support
    return node, False
