"""Aggregates a background that is the same along the aggregate, by counting its places.

The stored entries are aggregated and counted, and the background is taken in once for each place
that is left. Only integers are subtracted, so this is as accurate as visiting every place.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Literal, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import AND, EQUAL, MULTIPLY, OPERATORS, SUBTRACT, WHERE

MOST_COUNTED = 2**52
"""No kernel visits this many entries, and float64 holds every count up to it."""


def complete(op: Operator, partial_result: Expr, count: Expr, fill: Expr, total: int) -> Expr:
    """The aggregate of `total` entries: `count` that gave `partial_result`, and the rest `fill`."""
    counted = min(total, MOST_COUNTED)
    result = complete_to(
        op, partial_result, count, fill, Literal(INDEX_DTYPE.type(counted)), counted
    )
    if total == counted:
        return result
    return Map(op, (result, repeated(op, fill, total - counted)), fill.dtype)


def complete_to(
    op: Operator, partial_result: Expr, count: Expr, fill: Expr, total: Expr, most: int
) -> Expr:
    """The same for a total that varies, and is at `most` so large."""
    # One operator may repeat the fill, but a complex infinity times a count has a NaN.
    needs_squaring = not op.idempotent and (op.repeated is None or fill.dtype.kind == "c")
    # Whole bytes, so that few sizes need a kernel of their own.
    bits = -(-most.bit_length() // 8) * 8 if needs_squaring else 0
    return Map(_completion(op, bits), (partial_result, count, fill, total), fill.dtype)


def _completion(op: Operator, bits: int) -> Operator:
    definition = partial(_with_fills, op, bits)
    return derived_operator("with_fills", 4, definition, key=f"with_fills({op.key},{bits})")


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
    copies = _repetition(op, times)
    if isinstance(value, Literal):
        return Literal(fold(copies, [value.value], value.dtype))
    return Map(copies, (value,), value.dtype)


def _repetition(op: Operator, times: int) -> Operator:
    definition = partial(_double_and_add, op, times)
    return derived_operator("repeated", 1, definition, key=f"repeated({op.key},{times})")


def _double_and_add(op: Operator, times: int, value: Expr) -> Expr:
    result = value
    for digit in f"{times:b}"[1:]:
        result = Map(op, (result, result), value.dtype)
        if digit == "1":
            result = Map(op, (result, value), value.dtype)
    return result


MAKERS = {_with_fills: _completion, _double_and_add: _repetition}
"""By the function of an operator's formula: what makes that operator of its first arguments."""
