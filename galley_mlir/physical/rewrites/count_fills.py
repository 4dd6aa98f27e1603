"""Accounts for the entries that equal the fill by counting them, not by visiting them.

A kernel skips entries that equal the body's fill, which is right only when that is the aggregate's
identity. Otherwise one query aggregates the other entries, one counts them, and the last adds the
fill once for each entry that is left. Below, the fill is 1 and a row has 1000 entries.

>>> from tests.physical.examples import rewritten
>>> rewritten(count_fills, "y[i] = sum[j](exp(A[i,j]))", A="sparse")
y$1[i] = sum[j](unless_fill(exp(A[i,j]), 1.0, 0.0))
y$2[i] = sum[j](differs(exp(A[i,j]), 1.0))
y[i] = with_fills(y$1[i], y$2[i], 1.0, 1000)

The rewrite goes by values, so it holds whatever is stored. Kernels take literals as arguments.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Literal, Map
from galley_mlir.ir.inequality import spelt_out
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.operators import ADD, AND, EQUAL, MULTIPLY, OPERATORS, SUBTRACT, WHERE
from galley_mlir.physical.rewrites.context import RewriteContext, Split

_MOST_COUNTED = 2**52
"""No kernel visits this many entries, and float64 holds every count up to it."""


def count_fills(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    fill, neutral = context.fill(query.body), context.identity
    if query.op is None or fill is None or same_value(fill, neutral):
        return query
    # The partial results need not be repeated along indices that the body lacks.
    kept = tuple(index for index in query.indices if index in query.body.free)
    others = Map(_UNLESS_FILL, (query.body, Literal(fill), Literal(neutral)), query.dtype)
    ones = Map(_DIFFERS, (query.body, Literal(fill)), INDEX_DTYPE)
    rest = LogicalQuery(context.fresh_name(), kept, query.op, query.reduced, others)
    count = LogicalQuery(context.fresh_name(), kept, ADD, query.reduced, ones)
    total = math.prod(index.extent for index in query.reduced)
    results = Access(rest.name, kept, rest.dtype), Access(count.name, kept, count.dtype)
    body = complete(query.op, *results, fill, total)
    return Split((rest, count, replace(query, op=None, reduced=(), body=body)))


def complete(op: Operator, partial_result: Expr, count: Expr, fill: Scalar, total: int) -> Expr:
    """The aggregate of `total` entries: `count` that gave `partial_result`, and fills."""
    counted = min(total, _MOST_COUNTED)
    # One operator may repeat the fill, but a complex infinity times a count has a NaN.
    needs_squaring = not op.idempotent and (op.repeated is None or fill.dtype.kind == "c")
    # Whole bytes, so that few sizes need a kernel of their own.
    bits = -(-counted.bit_length() // 8) * 8 if needs_squaring else 0
    definition = partial(_with_fills, op, bits)
    completion = derived_operator("with_fills", 4, definition, key=f"with_fills({op.key},{bits})")
    args = (partial_result, count, Literal(fill), Literal(INDEX_DTYPE.type(counted)))
    result = Map(completion, args, fill.dtype)
    if total == counted:
        return result
    return Map(op, (result, repeated(op, Literal(fill), total - counted)), fill.dtype)


def _one_unless_fill(value: Expr, fill: Expr) -> Expr:
    return cast(spelt_out(value, fill), INDEX_DTYPE)


def _unless_fill(value: Expr, fill: Expr, neutral: Expr) -> Expr:
    return apply(WHERE, spelt_out(value, fill), value, neutral)


_DIFFERS = derived_operator("differs", 2, _one_unless_fill, key="differs()")
_UNLESS_FILL = derived_operator("unless_fill", 3, _unless_fill, key="unless_fill()")


def _with_fills(op: Operator, bits: int, rest: Expr, count: Expr, fill: Expr, total: Expr) -> Expr:
    missing = apply(SUBTRACT, total, count)
    if bits:
        result, square = rest, fill
        for bit in range(bits):
            wanted = apply(AND, missing, 1 << bit)
            result = apply(WHERE, wanted, Map(op, (result, square), rest.dtype), result)
            square = Map(op, (square, square), rest.dtype)
    elif op.repeated and not op.idempotent:
        wide = np.dtype(np.float64) if fill.dtype.kind == "f" else INDEX_DTYPE
        copies = cast(apply(OPERATORS[op.repeated], cast(fill, wide), missing), rest.dtype)
        result = Map(op, (rest, copies), rest.dtype)
    else:
        result = Map(op, (rest, fill), rest.dtype)
    if op == MULTIPLY:
        # An unstored zero annihilates even NaN and infinity.
        result = apply(WHERE, apply(EQUAL, fill, 0), fill, result)
    return apply(WHERE, apply(EQUAL, missing, 0), rest, result)


def repeated(op: Operator, value: Expr, times: int) -> Expr:
    """The aggregate of one or more copies of a value. That of a literal is a literal."""
    if times == 1 or op.idempotent:
        return value
    definition = partial(_double_and_add, op, times)
    copies = derived_operator("repeated", 1, definition, key=f"repeated({op.key},{times})")
    if isinstance(value, Literal):
        return Literal(fold(copies, [value.value], value.dtype))
    return Map(copies, (value,), value.dtype)


def _double_and_add(op: Operator, times: int, value: Expr) -> Expr:
    result = value
    for digit in f"{times:b}"[1:]:
        result = Map(op, (result, result), value.dtype)
        if digit == "1":
            result = Map(op, (result, value), value.dtype)
    return result
