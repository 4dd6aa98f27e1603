"""The table of built-in operators, under NumPy's names. `ir.operator` explains the columns.

A row is all that the front end and the optimizers need to know of a ufunc. Its code is found by
name, in `emit/scalars/` and `backends/duckdb/operators.py`.

Released pickles name the private functions here, so those keep their names.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.ir.operator import ArgumentType, Distribution, DType, Operator, Scalar, Signature
from galley_mlir.ir.properties.bounds import Bounds, BoundsOf

BOOL = np.dtype(np.bool_)
OPERATORS: dict[str, Operator] = {}
SHORT_NAMES = {"maximum": "max", "minimum": "min", "absolute": "abs", "conjugate": "conj"}
"""Second names that programs may use, and that plans are printed with."""


# Dtype rules.


def _like_ufunc(ufunc: np.ufunc, types: Sequence[ArgumentType]) -> Signature:
    """The ufunc's own rule, but with float32 for float16, which kernels lack."""
    if all(isinstance(t, type) for t in types):
        types = [np.dtype(t) for t in types]
    dtypes = ufunc.resolve_dtypes((*types, None))
    *inputs, output = (np.dtype(np.float32) if t == np.float16 else t for t in dtypes)
    return tuple(inputs), output


def common_dtype(types: Sequence[ArgumentType]) -> DType:
    return np.result_type(*(t(0) if isinstance(t, type) else t for t in types))


def _same_type(types: Sequence[ArgumentType]) -> Signature:
    dtype = common_dtype(types)
    return (dtype,) * len(types), dtype


def _component_type(types: Sequence[ArgumentType]) -> Signature:
    dtype = common_dtype(types)
    return (dtype,), np.zeros((), dtype).real.dtype


def _where_type(types: Sequence[ArgumentType]) -> Signature:
    dtype = common_dtype(types[1:])
    return (BOOL, dtype, dtype), dtype


def _relu_type(types: Sequence[ArgumentType]) -> Signature:
    dtype = common_dtype([*types, int])
    return (dtype,), dtype


# Identities.


def _as_scalar(value: int, dtype: DType) -> Scalar:
    return np.array(value).astype(dtype)[()]


def _extreme(sign: int, dtype: DType) -> Scalar:
    if dtype.kind == "b":
        return np.bool_(sign > 0)
    if dtype.kind in "iu":
        return dtype.type(np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min)
    end = sign * math.inf
    return dtype.type(complex(end, end) if dtype.kind == "c" else end)


# Annihilators: whether `value` in `position` fixes the result.


def _zero(position: int, value: Scalar, others: BoundsOf) -> bool:
    return bool(value == 0)


def _all_bits(position: int, value: Scalar, others: BoundsOf) -> bool:
    return bool(~value == 0)


def _infinity_in_sum(position: int, value: Scalar, others: BoundsOf) -> bool:
    if value.dtype.kind != "f" or np.isfinite(value):
        return False
    if np.isnan(value):
        return True
    rest = others()
    return not rest.nan and (rest.low > -math.inf if value > 0 else rest.high < math.inf)


def _infinity_in_difference(position: int, value: Scalar, others: BoundsOf) -> bool:
    def negated() -> Bounds:
        rest = others()
        return Bounds(-rest.high, -rest.low, rest.nan)

    return _infinity_in_sum(position, value, negated)


def _beyond(sign: int, position: int, value: Scalar, others: BoundsOf) -> bool:
    """`value` wins every `maximum` (sign 1) or `minimum` (sign -1) against the others."""
    if value.dtype.kind == "c":
        return False
    if value != value:
        return True
    rest = others()
    return not rest.nan and (value.item() >= rest.high if sign > 0 else value.item() <= rest.low)


def _zero_numerator(position: int, value: Scalar, others: BoundsOf) -> bool:
    if position != 0 or value != 0 or value.dtype.kind == "c":
        return False
    return value.dtype.kind != "f" or others().nonzero


def _outside_range(position: int, value: Scalar, others: BoundsOf) -> bool:
    """A comparison has one answer when `value` lies strictly to one side of the other argument."""
    if value.dtype.kind == "c":
        return False
    if value != value:
        return True
    rest = others()
    return not rest.nan and not rest.low <= value.item() <= rest.high


# Conditions on the other arguments, under which an operator distributes.


def _finite_scale(bounds: Bounds, dtype: DType) -> bool:
    return bounds.finite and bounds.low >= 0


def _no_cancelling_infinity(bounds: Bounds, dtype: DType) -> bool:
    return not bounds.nan and bounds.low > -math.inf


def _no_positive_infinity(bounds: Bounds, dtype: DType) -> bool:
    return not bounds.nan and bounds.high < math.inf


def _finite_divisor(bounds: Bounds, dtype: DType) -> bool:
    return bounds.finite and bounds.nonzero


# Functions that NumPy lacks.


def _sigmoid(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def _relu(x: Any) -> Any:
    return np.maximum(x, x.dtype.type(0))


def _unchanged(x: Any) -> Any:
    return x


# The table.


def _define(name: str, arity: int, function: Any, signature: Any, **algebra: Any) -> Operator:
    OPERATORS[name] = Operator(name, arity, function, signature, **algebra)
    return OPERATORS[name]


def _ufunc(name: str, **algebra: Any) -> Operator:
    ufunc = getattr(np, name)
    return _define(name, ufunc.nin, ufunc, partial(_like_ufunc, ufunc), **algebra)


def _ufuncs(slopes: dict[str, str], **algebra: Any) -> None:
    for name, own in slopes.items():
        _ufunc(name, slopes=own, **algebra)


def _monoid(name: str, identity: Callable[[DType], Scalar], **algebra: Any) -> Operator:
    return _ufunc(name, commutative=True, associative=True, identity=identity, **algebra)


def _shares(sign: int, wins: str = "{}") -> str:
    """The slopes of a maximum (sign 1) or a minimum. Tied arguments get half each."""
    own = wins.format(f"({{0}} {'>' if sign > 0 else '<'} {{1}}) + 0.5 * (x == y)")
    return f"{own.format('x', 'y')}, {own.format('y', 'x')}"


def _extremum(name: str, sign: int, opposite: str, on_booleans: str) -> Operator:
    return _monoid(
        name,
        partial(_extreme, -sign),
        aggregate_name=SHORT_NAMES[name],
        idempotent=True,
        annihilates=partial(_beyond, sign),
        distributes=(Distribution(opposite, _ORDERED),),
        monotone=True,
        keeps_finite=True,
        on_booleans=on_booleans,
        slopes=_shares(sign),
    )


_ORDERED = "iuf"
_OVER_SUM = (Distribution("add"),)
_OVER_EXTREMES = (Distribution("maximum", _ORDERED), Distribution("minimum", _ORDERED))

ADD = _monoid(
    "add",
    partial(_as_scalar, 0),
    symbol="+",
    aggregate_name="sum",
    annihilates=_infinity_in_sum,
    distributes=(
        Distribution("minimum", _ORDERED, requires=_no_cancelling_infinity),
        Distribution("maximum", _ORDERED, requires=_no_positive_infinity),
    ),
    repeated="multiply",
    monotone=True,
    keeps_finite=True,
    on_booleans="bitwise_or",
    slopes="1, 1",
)
MULTIPLY = _monoid(
    "multiply",
    partial(_as_scalar, 1),
    symbol="*",
    aggregate_name="prod",
    annihilates=_zero,
    distributes=(
        Distribution("add"),
        Distribution("maximum", _ORDERED, requires=_finite_scale),
        Distribution("minimum", _ORDERED, requires=_finite_scale),
    ),
    repeated="power",
    monotone=True,
    keeps_finite=True,
    on_booleans="bitwise_and",
    slopes="y, x",
)
MAXIMUM = _extremum("maximum", 1, "minimum", on_booleans="bitwise_or")
MINIMUM = _extremum("minimum", -1, "maximum", on_booleans="bitwise_and")
AND = _monoid(
    "bitwise_and",
    partial(_as_scalar, -1),
    symbol="&",
    aggregate_name="all",
    idempotent=True,
    annihilates=_zero,
    distributes=(Distribution("bitwise_or"), Distribution("bitwise_xor")),
)
OR = _monoid(
    "bitwise_or",
    partial(_as_scalar, 0),
    symbol="|",
    aggregate_name="any",
    idempotent=True,
    annihilates=_all_bits,
    distributes=(Distribution("bitwise_and"),),
)
XOR = _monoid("bitwise_xor", partial(_as_scalar, 0), symbol="^")

SUBTRACT = _ufunc(
    "subtract",
    symbol="-",
    annihilates=_infinity_in_difference,
    monotone=True,
    keeps_finite=True,
    slopes="1, -1",
)
DIVIDE = _ufunc(
    "divide",
    symbol="/",
    annihilates=_zero_numerator,
    distributes=(Distribution("add", "f", (0,), _finite_divisor),),
    monotone=True,
    slopes="1 / y, x * (-1 / y) * (1 / y)",  # as sparse as x, which `-z / y` is not
)
FLOOR_DIVIDE = _ufunc("floor_divide", symbol="//", annihilates=_zero_numerator, slopes="0, 0")
REMAINDER = _ufunc("remainder", symbol="%", annihilates=_zero_numerator, slopes="1, -(x // y)")
POWER = _ufunc(
    "power",
    symbol="**",
    slopes="y * x ** where((y == 0) & (x == 0), 1, y - 1), z * log(where(x == 0, 1, x))",
)
NEGATIVE = _ufunc(
    "negative", symbol="-", distributes=_OVER_SUM, monotone=True, keeps_finite=True, slopes="-1"
)
INVERT = _ufunc("invert", symbol="~")

LESS = _ufunc("less", symbol="<", annihilates=_outside_range)
LESS_EQUAL = _ufunc("less_equal", symbol="<=", annihilates=_outside_range)
GREATER = _ufunc("greater", symbol=">", annihilates=_outside_range)
GREATER_EQUAL = _ufunc("greater_equal", symbol=">=", annihilates=_outside_range)
EQUAL = _ufunc("equal", symbol="==", commutative=True, annihilates=_outside_range)
NOT_EQUAL = _ufunc("not_equal", symbol="!=", commutative=True, annihilates=_outside_range)
COMPARISONS = (LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL)

WHERE = _define("where", 3, np.where, _where_type, keeps_finite=True, slopes="0, x, ~x")
CAST = _define("cast", 1, _unchanged, _same_type, monotone=True, keeps_finite=True, slopes="1")
"""Converts to the dtype of its `Map` node, as `astype` does."""
SIGMOID = _define(
    "sigmoid", 1, _sigmoid, partial(_like_ufunc, np.exp), monotone=True, slopes="z * (1 - z)"
)
_define(
    "relu",
    1,
    _relu,
    _relu_type,
    distributes=_OVER_EXTREMES,
    monotone=True,
    keeps_finite=True,
    slopes="z > 0",
)
CONJUGATE = _ufunc("conjugate", distributes=_OVER_SUM, keeps_finite=True, slopes="1")
REAL = _define("real", 1, np.real, _component_type, keeps_finite=True, slopes="1")
IMAG = _define("imag", 1, np.imag, _component_type, keeps_finite=True, slopes="0")
ISNAN = _ufunc("isnan")

_ufunc("left_shift", symbol="<<", annihilates=_zero_numerator)
_ufunc("right_shift", symbol=">>", annihilates=_zero_numerator)
_GAP = "where(isinf(x) & (x == y), 0, x - y)"
_ufuncs(
    {
        "absolute": "sign(x)",
        "square": "2 * x",
        "sqrt": "0.5 / z",
        "cbrt": "1 / (3 * z * z)",
        "logaddexp": f"sigmoid({_GAP}), sigmoid(-{_GAP})",
        "hypot": "x / where(z == 0, 1, z), y / where(z == 0, 1, z)",
        **dict.fromkeys("floor ceil trunc rint".split(), "0"),
    },
    monotone=True,
    keeps_finite=True,
)
_ufuncs(
    {
        "exp": "z",
        "exp2": "z * log(2)",
        "expm1": "exp(x)",
        "log": "1 / x",
        "log1p": "1 / (1 + x)",
        "log2": "1 / (x * log(2))",
        "log10": "1 / (x * log(10))",
        "sign": "0",
        "tanh": "1 - z * z",
        "sinh": "cosh(x)",
        "cosh": "sinh(x)",
        "arcsin": "1 / sqrt((1 - x) * (1 + x))",
        "arccos": "-1 / sqrt((1 - x) * (1 + x))",
        "arctan": "1 / (1 + x * x)",
        "arcsinh": "1 / hypot(x, 1)",
        "arccosh": "1 / (sqrt(x - 1) * sqrt(x + 1))",
        "arctanh": "1 / ((1 - x) * (1 + x))",
    },
    monotone=True,
)
_ufuncs(
    {
        "sin": "cos(x)",
        "cos": "-sin(x)",
        "fmax": _shares(1, "where(isnan({{1}}), 1, {})"),
        "fmin": _shares(-1, "where(isnan({{1}}), 1, {})"),
    },
    keeps_finite=True,
)
_ufuncs(
    {
        "tan": "1 + z * z",
        "arctan2": "y / hypot(x, y) / hypot(x, y), -x / hypot(x, y) / hypot(x, y)",
        "copysign": "sign(x) * copysign(1, y), 0",
        "nextafter": "1, 0",
        "fmod": "1, rint((z - x) / y)",
        "reciprocal": "-z * z",
        **dict.fromkeys("signbit isinf isfinite".split(), ""),
    }
)

KEEP_FINITE = frozenset(op for op in OPERATORS.values() if op.keeps_finite)
