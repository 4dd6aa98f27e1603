"""Aggregates over an index that the body lacks, without a loop (paper §4.4).

>>> node = example("y[i] = sum[j](x[i] + z[j])", j=50).expr
>>> show(fold_repeats(node.op, Index("j", 50), node.body.args[0]))
50.0 * x[i]

The product rounds once, where the sum would round at each term. A `max` is just its body.
"""

from __future__ import annotations

from galley_mlir.ir.double_double import ADD_PAIRS, MULTIPLY_PAIRS
from galley_mlir.ir.expr import Expr, Index, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import OPERATORS
from galley_mlir.logical.analysis.terms import combine, constant


def fold_repeats(op: Operator, index: Index, body: Expr) -> Expr | None:
    """`op[index](body)` as a pointwise expression, or None if the operator has no such form."""
    if index.extent == 1 or (op.idempotent and index.extent):
        return body
    if op == ADD_PAIRS and index.extent:
        return combine(MULTIPLY_PAIRS, [constant(index.extent, body.dtype), body])
    if op.repeated is None or not index.extent:
        return None
    repeated, count = OPERATORS[op.repeated], constant(index.extent, body.dtype)
    if repeated.associative:
        return combine(repeated, [count, body])
    return Map(repeated, (body, count), body.dtype) if count.value.item() == index.extent else None
