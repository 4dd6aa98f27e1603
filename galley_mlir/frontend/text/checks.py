"""Arithmetic among Python scalars, and the checks of its results that are made at every call.

A scalar input is data, so that a new value compiles nothing. Kernels hold a Python integer in
int64 and convert it without looking, where Python would be exact and NumPy would raise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from galley_mlir.frontend.text.place import Place
from galley_mlir.frontend.text.syntax import PythonScalar
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Literal, Map, children
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import CAST

_INT64 = range(-(2**63), 2**63)
_MAX_BITS = 2048
"""Larger integers fit no dtype, and could take long to work out."""


@dataclass(frozen=True)
class Check:
    """`expr`, which reads only Python scalars, must be exact in int64 and lie within `allowed`."""

    expr: Expr
    place: Place
    allowed: range | None = None
    problem: str = ""
    defines: str | None = None
    """The name by which later checks read the value, if `expr` is a whole statement."""


def run_checks(checks: Sequence[Check], values: Mapping[str, Any]) -> None:
    """Raise `ProgramError` if a check fails. `values` has the inputs, raw or as tensors."""
    defined: dict[str, PythonScalar] = {}
    for check in checks:
        try:
            value = _evaluate(check.expr, defined, values)
        except OverflowError:
            raise check.place.error(
                "arithmetic on the Python integers here gives a value that int64 cannot hold; "
                "pass them as floats"
            ) from None
        if check.defines:
            defined[check.defines] = value
        elif check.allowed is not None and value not in check.allowed:
            raise check.place.error(f"the integer {value} {check.problem}")


def _evaluate(expr: Expr, defined: Mapping[str, PythonScalar], values: Mapping[str, Any]) -> Any:
    match expr:
        case Literal(value):
            return value.item()
        case Access(name):
            return defined[name] if name in defined else np.asarray(values[name]).item()
        case Map(op, (arg,), dtype) if op == CAST:
            return fold(CAST, [arg.dtype.type(_evaluate(arg, defined, values))], dtype).item()
        case Map(op, args, dtype):
            first, *rest = [_evaluate(arg, defined, values) for arg in args]
            result = calculate(op, [first, *rest[:1]])
            for value in rest[1:]:
                result = calculate(op, [result, value])
            if dtype.kind == "i" and not (isinstance(result, int) and result in _INT64):
                raise OverflowError
            return result
    raise AssertionError(f"{expr} is not among Python scalars")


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
    with np.errstate(all="ignore"):  # on objects, a ufunc applies Python's own operator
        result: PythonScalar = op.function(*(np.array(x, object) for x in values), dtype=object)
    if isinstance(result, int) and result.bit_length() > _MAX_BITS:
        raise OverflowError("the integer is too large for any dtype")
    return result
