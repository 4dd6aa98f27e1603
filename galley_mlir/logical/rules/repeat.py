"""Aggregates over indices that the body lacks, without a loop (paper §4.4).

sum[i,j](x[i])      becomes  n * sum[i](x[i]), where j has extent n
max[i,j](x[i])      becomes  max[i](x[i])
"""

from __future__ import annotations

from galley_mlir.ir.double_double import ADD_PAIRS, MULTIPLY_PAIRS
from galley_mlir.ir.expr import Expr, Index, Literal, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import OPERATORS
from galley_mlir.logical.analysis.terms import combine, constant


def repeat(op: Operator, index: Index, body: Expr) -> Expr | None:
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
    return Map(repeated, (body, count), body.dtype) if _is_exactly(count, index.extent) else None


def _is_exactly(count: Literal, number: int) -> bool:
    return bool(count.value.item() == number)
