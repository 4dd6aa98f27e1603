"""Arithmetic among Python scalars, in which integers are exact."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from galley_mlir.frontend.text.syntax import PythonScalar
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Literal, children
from galley_mlir.ir.operator import Operator

_MAX_BITS = 2048
"""Larger integers fit no dtype, and could take long to work out."""

_EXACT: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
    "negative": operator.neg,
    "invert": operator.invert,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "left_shift": operator.lshift,
    "right_shift": operator.rshift,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}


def calculate(op: Operator, values: Sequence[PythonScalar]) -> PythonScalar:
    """Apply an operator: exactly to integers, and as NumPy does to the rest or to a zero divisor.

    Raises `TypeError` or `OverflowError` where neither Python nor NumPy has an answer.
    """
    if all(isinstance(x, int) for x in values) and not all(isinstance(x, bool) for x in values):
        try:
            return _exactly(op, [int(x.real) for x in values])
        except (ZeroDivisionError, ValueError):
            if op.name == "power":
                values = [float(x.real) for x in values]
    node = apply(op, *values)
    args = [arg.value for arg in children(node) if isinstance(arg, Literal)]
    result: PythonScalar = np.asarray(fold(op, args, node.dtype)).item()
    return result


def _exactly(op: Operator, values: list[int]) -> PythonScalar:
    smallest_growing = {"power": 2, "left_shift": 1}.get(op.name)
    if smallest_growing and abs(values[0]) >= smallest_growing and values[1] > _MAX_BITS:
        raise OverflowError("the integer is too large for any dtype")
    result: PythonScalar = _EXACT[op.name](*values)
    if isinstance(result, int) and result.bit_length() > _MAX_BITS:
        raise OverflowError("the integer is too large for any dtype")
    return result
