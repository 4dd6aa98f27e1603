"""Builds expressions, promoting as NumPy 2 does and making every conversion an explicit cast.

>>> x = example("y[i] = x[i]", x="int32").expr
>>> show(apply(OPERATORS["multiply"], x, 0.5))
float64(x[i]) * 0.5
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Aggregate, Expr, Index, Literal, Map
from galley_mlir.ir.operator import ArgumentType, DType, Operator
from galley_mlir.ir.operators import BOOL, CAST, OPERATORS

Operand: TypeAlias = Expr | bool | int | float | complex
"""An expression, or a Python scalar, which takes the dtype of what it meets."""

_PYTHON_TYPES: dict[str, ArgumentType] = {"b": BOOL, "i": int, "u": int, "f": float, "c": complex}


def cast(expr: Expr, dtype: DType) -> Expr:
    if expr.dtype == dtype:
        return expr
    if isinstance(expr, Literal):
        return Literal(fold(CAST, [expr.value], dtype))
    return Map(CAST, (expr,), dtype)


def literal(value: bool | int | float | complex, dtype: DType) -> Literal:
    """A constant. Raises `OverflowError` for an integer that the dtype cannot hold."""
    with np.errstate(all="ignore"):
        return Literal(dtype.type(value))


def for_dtype(op: Operator, dtype: DType) -> Operator:
    """The canonical form of the operator at a dtype: on booleans, `+` and `max` are both `|`."""
    return OPERATORS[op.on_booleans] if dtype == BOOL and op.on_booleans else op.at_dtype(dtype)


def convert(operand: Operand, dtype: DType) -> Expr:
    return cast(operand, dtype) if isinstance(operand, Expr) else literal(operand, dtype)


def type_of(operand: Any, weak: bool = False) -> ArgumentType:
    """How a Python scalar, or anything with a dtype, promotes. A `weak` one stands for a scalar."""
    if isinstance(operand, (int, float, complex)):
        return BOOL if isinstance(operand, bool) else type(operand)
    return _PYTHON_TYPES[operand.dtype.kind] if weak else operand.dtype


def apply(op: Operator, *operands: Operand) -> Expr:
    """`op(*operands)`. Raises `TypeError` or `OverflowError` where NumPy does."""
    inputs, output = op.signature([type_of(x) for x in operands])
    args = tuple(convert(x, dtype) for x, dtype in zip(operands, inputs, strict=True))
    return Map(for_dtype(op, inputs[0]), args, output)


def aggregate(
    op: Operator, indices: Sequence[Index], body: Expr, dtype: DType | None = None
) -> Expr:
    """`op[indices](body)`, in `dtype` or else in the dtype that NumPy's reduction gives."""
    if dtype is None:
        dtype = op.signature([body.dtype, body.dtype])[1]
        if op.repeated and dtype.kind in "biu":
            dtype = np.dtype(np.uint64 if dtype.kind == "u" else np.int64)
    body = cast(body, dtype)
    op = for_dtype(op, dtype)
    if not (op.associative and op.commutative):
        raise TypeError(f"{op.name} is not associative and commutative on {dtype}")
    return Aggregate(op, tuple(indices), body) if indices else body
