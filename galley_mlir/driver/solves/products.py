"""A matrix's product with a vector, and its diagonal, as formulas in what the matrix is made of.

>>> ridge = example("A[i,j] = sum[k](X[k,i] * X[k,j]) + (i == j)")
>>> i, j = ridge.statements[0].indices
>>> show(times(ridge.expr, Access("p", (j,), ridge.expr.dtype), j))
sum[k](X[k,i] * sum[j](X[k,j] * p[j])) + p[i]

The optimizer would multiply a sum out only if the vector is finite, which takes a scan in every
pass. An iteration that meets an infinity has failed anyway.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from galley_mlir.frontend.selections import Along, part_of
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Map, rename_indices
from galley_mlir.ir.input import Query
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import (
    ADD,
    CAST,
    CONJUGATE,
    DIVIDE,
    EQUAL,
    MULTIPLY,
    NEGATIVE,
    SUBTRACT,
)
from galley_mlir.ir.rearrangements import Select
from galley_mlir.logical.analysis.terms import combine, is_map, operands

_LINEAR = (ADD, SUBTRACT, NEGATIVE)


def widened(expr: Expr, dtype: DType) -> Expr:
    """The expression with its sums and products in `dtype`, so that no cast stands between them.

    Integers that may be meant to wrap around keep their own arithmetic.
    """
    is_open = expr.dtype.kind in "fc" or expr.dtype == np.int64
    match expr:
        case Map(op, (arg,), own) if op == CAST and np.can_cast(arg.dtype, own):
            return widened(arg, dtype)
        case Map(op, args, _) if is_open and op in (*_LINEAR, MULTIPLY, DIVIDE, CONJUGATE):
            return Map(op, tuple(widened(arg, dtype) for arg in args), dtype)
        case Aggregate(op, indices, body) if is_open and op == ADD:
            return Aggregate(op, indices, widened(body, dtype))
    return cast(expr, dtype)


def times(matrix: Expr, vector: Expr, column: Index) -> Expr:
    """`sum[column](matrix * vector)`, with the vector moved into the sums and products."""

    def inner(part: Expr) -> Expr:
        return times(part, vector, column)

    match matrix:
        case Map(op, args, dtype) if op in _LINEAR:
            return Map(op, tuple(map(inner, args)), dtype)
        case Map(op, (top, bottom), dtype) if op == DIVIDE and column not in bottom.free:
            return Map(op, (inner(top), bottom), dtype)
        case Aggregate(op, indices, body) if op == ADD:
            return Aggregate(op, indices, inner(body))
    if (other := _equal_to(matrix, column)) is not None:
        return rename_indices(vector, {column: other})
    factors = operands(MULTIPLY, combine(MULTIPLY, operands(MULTIPLY, matrix)))
    if len(factors) > 1:
        varying = [x for x in factors if column in x.free]
        if len(varying) == 1:
            return combine(MULTIPLY, [inner(x) if x is varying[0] else x for x in factors])
        # A scaling of the columns, as in `S[i,j] * d[j]`, joins the vector.
        wide = [x for x in varying if x.free != {column}]
        if len(wide) == 1:
            scaled = combine(MULTIPLY, [*(x for x in varying if x is not wide[0]), vector])
            rest = [x for x in factors if column not in x.free]
            return combine(MULTIPLY, [*rest, times(wide[0], scaled, column)])
    return Aggregate(ADD, (column,), combine(MULTIPLY, [matrix, vector]))


def _equal_to(expr: Expr, column: Index) -> Index | None:
    """The other index, if the expression is an identity matrix such as `(i == j)`."""
    while is_map(expr, CAST):
        expr = expr.args[0]
    if not is_map(expr, EQUAL) or not all(isinstance(x, IndexValue) for x in expr.args):
        return None
    others = [x for x in expr.free if x != column and x.extent == column.extent]
    return others[0] if column in expr.free and others else None


def diagonal(matrix: Expr, row: Index, column: Index, define: Callable[[Query], str]) -> Expr:
    """The matrix where `column` equals `row`. `define` names the diagonal of a tensor."""

    def name_part(access: Access, part: Select) -> str:
        if len(part.shape) == len(access.indices):
            return access.name
        indices = tuple(dict.fromkeys(row if x == column else x for x in access.indices))
        on_it = cast(apply(EQUAL, IndexValue(row), IndexValue(column)), access.dtype)
        total = apply(ADD, access, access)
        assert isinstance(total, Map)
        body = Aggregate(total.op, (column,), apply(MULTIPLY, access, on_it))
        return define(Query(f"diag({access.name})", indices, body))

    return part_of(matrix, {column: Along(row)}, name_part)
