"""Pushes widening casts down to the tensors, so that they do not hide an aggregate's products.

>>> try_rule(widen_casts, "y[i] = sum[j](A[i,j] * x[j])", A="int8", x="int8")
y[i] = sum[j](int64(A[i,j]) * int64(x[j]))

The product no longer overflows or rounds where a narrow one would, which the language allows inside
an aggregate. For booleans it is exact. A 64-bit integer is widened only where its values are small.
"""

from __future__ import annotations

import numpy as np

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Aggregate, Expr, Map, rewrite
from galley_mlir.ir.input import Query
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import ADD, BOOL, CAST, MULTIPLY, NEGATIVE, SUBTRACT
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.rules.normalize import expand_power


def widen_casts(statement: Query, context: RuleContext) -> Query:
    def widen_body(node: Expr) -> Expr:
        if isinstance(node, Aggregate) and may_distribute(MULTIPLY, node.op, node.dtype, 0):
            return Aggregate(node.op, node.indices, _widen_below(node.body, node.op, context.laws))
        return node

    return Query(statement.name, statement.indices, rewrite(statement.expr, widen_body))


def _widen_below(expr: Expr, over: Operator, laws: Laws) -> Expr:
    """Visit the casts that the aggregate reaches through sums and products."""
    node = expand_power(expr)
    if not isinstance(node, Map):
        return expr
    if node.op in (ADD, MULTIPLY, SUBTRACT, NEGATIVE):
        return Map(node.op, tuple(_widen_below(arg, over, laws) for arg in node.args), node.dtype)
    if node.op == CAST and np.can_cast(node.args[0].dtype, node.dtype):
        return _widen(node.args[0], node.dtype, over, laws)
    return expr


def _widen(expr: Expr, dtype: DType, over: Operator, laws: Laws) -> Expr:
    node = expand_power(expr)
    match node:
        case Map(op, (arg,), _) if op == CAST and np.can_cast(arg.dtype, node.dtype, "safe"):
            if node.dtype.kind in "iu" or arg.dtype.itemsize < 8:  # the inner cast is exact
                return _widen(arg, dtype, over, laws)
        case Map(op, args, _) if _passes(node, over, laws):
            wide = MULTIPLY if node.dtype == BOOL else op
            return Map(wide, tuple(_widen(arg, dtype, over, laws) for arg in args), dtype)
        case Aggregate(op, indices, body) if op == over == ADD and _may_widen(node, over, laws):
            return Aggregate(op, indices, _widen(body, dtype, over, laws))
    return cast(expr, dtype)


def _passes(node: Map, over: Operator, laws: Laws) -> bool:
    """Whether a cast may move from the result of the node to its arguments."""
    if node.dtype == BOOL:
        return node.op.key == MULTIPLY.on_booleans
    # An unsigned difference wraps around as a matter of course, so it stays narrow.
    signed = () if node.dtype.kind == "u" else (SUBTRACT, NEGATIVE)
    return node.op in (ADD, MULTIPLY, *signed) and _may_widen(node, over, laws)


def _may_widen(node: Expr, over: Operator, laws: Laws) -> bool:
    excused = node.dtype.kind in "fc" or (node.dtype.itemsize < 8 and over == ADD)
    return laws.allow(lambda: excused or laws.values.is_exact_integer(node))
