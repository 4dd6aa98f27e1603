"""Pointwise functions, which broadcast and promote as NumPy 2 does."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.derived import NAN_TO_NUM
from galley_mlir.frontend.lazy import operands
from galley_mlir.frontend.lazy.graph import View, constant, define, loop_indices, scalar_view
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_dtype, as_integer, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir import build
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import Expr, Literal, Map
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import BOOL, OPERATORS

_LARGEST_LITERAL_EXPONENT = 16


def pointwise(views: list[View], make: Callable[..., Expr]) -> View:
    """Broadcast the operands and combine them. Constants among them are written in place."""
    shape = operands.broadcast_shapes(*(view.shape for view in views))
    literals = [getattr(view.node, "expr", None) for view in views]
    read = [x for x, known in zip(views, literals, strict=True) if type(known) is not Literal]

    def with_literals(*accesses: Expr) -> Expr:
        remaining = iter(accesses)
        return make(*(known if type(known) is Literal else next(remaining) for known in literals))

    return define(loop_indices(shape), read, with_literals)


def apply(op: Operator, *given: Any) -> View:
    """Apply an operator to arrays and Python scalars, with NumPy's promotion."""
    values = [x if type(x) in PYTHON_SCALARS else as_view(x) for x in given]
    types = [build.type_of(x, isinstance(x, View) and x.weak) for x in values]
    try:
        inputs, output = op.signature(types)
    except TypeError as error:
        listed = " and ".join(getattr(t, "__name__", str(t)) for t in types)
        raise UnsupportedError(f"{op.name} is not defined for {listed}; use astype") from error
    try:
        views = [_typed(op, k, values[k], dtype) for k, dtype in enumerate(inputs)]
    except OverflowError as error:
        if op in ops.COMPARISONS and inputs[0].kind in "iu":
            return _compare_out_of_range(op, values)
        raise ProgramError(f"{op.name}: {error}; widen the array with astype") from error

    def make(*args: Expr) -> Expr:
        return Map(build.for_dtype(op, inputs[0]), tuple(map(build.cast, args, inputs)), output)

    return pointwise(views, make)


def _typed(op: Operator, position: int, value: Any, dtype: DType) -> View:
    """Turn a Python scalar into a view of `dtype`. A small exponent becomes a literal."""
    if isinstance(value, View):
        return value
    if op == ops.WHERE and type(value) is int and abs(value) < 2**63:
        return scalar_view(np.int64(value).astype(dtype))  # NumPy's `where` wraps around
    scalar = build.literal(value, dtype).value
    if op == ops.POWER and position == 1 and not isinstance(value, complex):
        if dtype.kind in "iu" and value < 0:
            raise ProgramError("integers cannot be raised to a negative power; use a float")
        if abs(value) <= _LARGEST_LITERAL_EXPONENT and value % 0.5 == 0:
            return constant(scalar)
    return scalar_view(scalar)


def _compare_out_of_range(op: Operator, values: list[Any]) -> View:
    """Compare with a Python integer that the dtype cannot hold: all entries give one answer."""
    answer = op.function(*(0 if isinstance(value, View) else value for value in values))
    shape = operands.broadcast_shapes(*(x.shape for x in values if isinstance(x, View)))
    return define(loop_indices(shape), [], lambda: Literal(np.bool_(answer)))


def result_type(*given: Any) -> DType:
    """`numpy.result_type`, of arrays, scalars and dtypes."""

    def stand_in(operand: Any) -> Any:
        if type(operand) in PYTHON_SCALARS or isinstance(operand, np.dtype | type | str):
            return operand
        view = as_view(operand)
        return view.dtype.type(0).item() if view.weak else view.dtype

    return np.result_type(*map(stand_in, given))


def astype(x: Any, dtype: Any, *, copy: bool = True, casting: Any = "unsafe") -> View:
    view, wanted = as_view(x), as_dtype(dtype)
    if casting != "unsafe" and not np.can_cast(view.dtype, wanted, casting):
        raise UnsupportedError(f"{view.dtype} cannot become {wanted} under casting={casting!r}")
    if view.dtype == wanted:
        return View(view.node, view.axes, view.shape)
    return pointwise([view], lambda value: build.cast(value, wanted))


def inexact(x: Any) -> View:
    """The array with integers and booleans cast to float64, as statistics and norms take them."""
    view = as_view(x)
    return astype(view, view.dtype if view.dtype.kind in "fc" else np.float64)


add = partial(apply, ops.ADD)
subtract = partial(apply, ops.SUBTRACT)
multiply = partial(apply, ops.MULTIPLY)
divide = partial(apply, ops.DIVIDE)
power = partial(apply, ops.POWER)
equal = partial(apply, ops.EQUAL)
where = partial(apply, ops.WHERE)
isnan = partial(apply, ops.ISNAN)
absolute = partial(apply, OPERATORS["absolute"])
sqrt = partial(apply, OPERATORS["sqrt"])


def conjugate(x: Any) -> View:
    view = as_view(x)
    return apply(ops.CONJUGATE, view) if view.dtype.kind == "c" else view


def square(x: Any) -> View:
    """`x ** 2`, which the optimizer knows how to expand."""
    view = as_view(x)
    return power(astype(view, np.int8) if view.dtype == BOOL else view, 2)


def squared_magnitude(x: View) -> View:
    if x.dtype.kind != "c":
        return square(x)
    return add(square(apply(ops.REAL, x)), square(apply(ops.IMAG, x)))


def positive(x: Any) -> View:
    view = as_view(x)
    if view.dtype == BOOL:
        raise UnsupportedError("positive is not defined for bool; use astype")
    return astype(view, view.dtype)


def logical(op: Operator, *given: Any) -> View:
    return apply(op, *(astype(operand, BOOL) for operand in given))


def clip(x: Any, min: Any = None, max: Any = None, *, a_min: Any = None, a_max: Any = None) -> View:
    view = as_view(x)
    low, high = a_min if min is None else min, a_max if max is None else max
    if view.dtype.kind in "iu":
        limits = np.iinfo(view.dtype)
        low = None if type(low) is int and low <= limits.min else low
        high = None if type(high) is int and high >= limits.max else high
    view = astype(view, result_type(view, *(end for end in (low, high) if end is not None)))
    if low is not None:
        view = apply(ops.MAXIMUM, view, low)
    return view if high is None else apply(ops.MINIMUM, view, high)


def round(x: Any, decimals: int = 0) -> View:
    view, places = as_view(x), as_integer(decimals, "decimals")
    rint = partial(apply, OPERATORS["rint"])
    if view.dtype.kind in "iu" and places >= 0:
        return view
    if places == 0:
        return rint(view)
    scale = 10.0 ** abs(places)
    if places > 0:
        return divide(rint(multiply(view, scale)), scale)
    return astype(multiply(rint(divide(view, scale)), scale), view.dtype)


def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> View:
    b = float(b) if type(b) in (bool, int) else b
    b = b if type(b) in PYTHON_SCALARS else inexact(b)
    allowed = add(atol, multiply(rtol, abs(b) if type(b) in PYTHON_SCALARS else absolute(b)))
    near = apply(ops.LESS_EQUAL, absolute(subtract(a, b)), allowed)
    close = logical(ops.OR, logical(ops.AND, near, apply(OPERATORS["isfinite"], b)), equal(a, b))
    return logical(ops.OR, close, logical(ops.AND, isnan(a), isnan(b))) if equal_nan else close


def nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> View:
    view = as_view(x)
    if view.dtype.kind == "c":
        parts = (apply(part, view) for part in (ops.REAL, ops.IMAG))
        real, imag = (nan_to_num(part, copy, nan, posinf, neginf) for part in parts)
        return add(real, multiply(imag, 1j))
    if view.dtype.kind != "f":
        return view
    largest = float(np.finfo(view.dtype).max)
    others = nan, largest if posinf is None else posinf, -largest if neginf is None else neginf
    with np.errstate(over="ignore"):
        typed = [view.dtype.type(x) if type(x) is float else astype(x, view.dtype) for x in others]
    return apply(NAN_TO_NUM, view, *typed)


def _as_float(x: Any) -> View:
    view = as_view(x)
    if view.dtype.kind == "c":
        raise UnsupportedError("this function is not defined for complex values; take np.real")
    return astype(view, np.result_type(view.dtype, np.float32))


UFUNCS: dict[str, Callable[..., Any]] = {
    **{
        op.name: partial(apply, op)
        for op in OPERATORS.values()
        if op.function is getattr(np, op.name, None) and isinstance(op.function, np.ufunc)
    },
    "square": square,
    "positive": positive,
    "logical_and": partial(logical, ops.AND),
    "logical_or": partial(logical, ops.OR),
    "logical_xor": partial(logical, ops.XOR),
    "logical_not": partial(logical, ops.INVERT),
    "divmod": lambda x, y: (apply(ops.FLOOR_DIVIDE, x, y), apply(ops.REMAINDER, x, y)),
    "fabs": lambda x: absolute(_as_float(x)),
    "float_power": lambda x, y: power(astype(x, result_type(x, y, np.float64)), y),
    "deg2rad": lambda x: multiply(_as_float(x), math.pi / 180),
    "rad2deg": lambda x: multiply(_as_float(x), 180 / math.pi),
    "expit": lambda x: apply(ops.SIGMOID, x if as_view(x).dtype.kind == "f" else inexact(x)),
}
"""Our function for each of NumPy's ufuncs, and for SciPy's `expit`, by name."""
