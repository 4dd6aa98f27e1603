"""Operators on booleans and integers, which wrap around and never trap."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from galley_mlir.emit.scalars.types import cast, to_boolean
from galley_mlir.ir.operator import DType
from galley_passes.support import builder as b
from galley_passes.support.builder import Value
from galley_passes.support.notation import Real

_PLAIN = {
    "add": "arith.addi",
    "subtract": "arith.subi",
    "multiply": "arith.muli",
    "bitwise_and": "arith.andi",
    "bitwise_or": "arith.ori",
    "bitwise_xor": "arith.xori",
}
_EXTREMES = {"maximum": "max", "fmax": "max", "minimum": "min", "fmin": "min"}
_PREDICATES = {
    "equal": "eq",
    "not_equal": "ne",
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
}
_UNCHANGED = ("conjugate", "real", "floor", "ceil", "trunc", "rint")
_CONSTANT = {"imag": 0, "isnan": 0, "isinf": 0, "isfinite": 1}


def emit_integer(name: str, args: Sequence[Value], dtypes: Sequence[DType], result: DType) -> Value:
    """The built-in operator of this name, on booleans or integers."""
    dtype = dtypes[0]
    if name in _PLAIN:
        return b.op(_PLAIN[name], *args)
    if name in _EXTREMES:
        return b.op(f"arith.{_EXTREMES[name]}{_sign_letter(dtype)}i", *args)
    if name in _PREDICATES:
        return to_boolean(_compare(_PREDICATES[name], args, dtypes))
    if name in _UNCHANGED:
        return args[0]
    if name in _CONSTANT:
        return b.constant(_CONSTANT[name], b.integer(8 * result.itemsize))
    return _FUNCTIONS[name](*args, dtype)


def _sign_letter(dtype: DType) -> str:
    return "s" if dtype.kind == "i" else "u"


def _compare(predicate: str, args: Sequence[Value], dtypes: Sequence[DType]) -> Value:
    kinds = [dtype.kind for dtype in dtypes]
    mixed = kinds[0] != kinds[1]
    letter = "" if predicate in ("eq", "ne") else "u" if mixed else _sign_letter(dtypes[0])
    answer = b.compare(letter + predicate, *args)
    if not mixed:
        return answer
    # An int64 meets a uint64. When it is negative it is the lesser, whatever the bits say.
    signed = kinds.index("i")
    holds = predicate in (("ne", "lt", "le") if signed == 0 else ("ne", "gt", "ge"))
    return b.select(b.compare("slt", args[signed], 0), b.constant(holds, answer.type), answer)


def _negative(x: Value, dtype: DType) -> Value:
    return b.subtract(b.constant(0, x.type), x)


def _sign(x: Value, dtype: DType) -> Value:
    if dtype.kind == "i":
        return b.maximum(b.minimum(x, 1), -1)
    return b.op("arith.minui", x, b.constant(1, x.type))


def _safe_divisor(y: Value, dtype: DType) -> Value:
    """`y`, or 1 for 0 and -1, on which the processor may trap. Their remainder is zero too."""
    traps = b.compare("ule", b.add(y, 1), 1) if dtype.kind == "i" else b.compare("eq", y, 0)
    return b.select(traps, b.constant(1, y.type), y)


def _fmod(x: Value, y: Value, dtype: DType) -> Value:
    return b.op(f"arith.rem{_sign_letter(dtype)}i", x, _safe_divisor(y, dtype))


def _rounded_up(rest: Value, y: Value) -> Value:
    """Whether a division toward zero that left `rest` ended above the floor."""
    return b.bit_and(b.compare("ne", rest, 0), b.compare("slt", b.bit_xor(rest, y), 0))


def _remainder(x: Value, y: Value, dtype: DType) -> Value:
    rest = _fmod(x, y, dtype)
    return b.select(_rounded_up(rest, y), b.add(rest, y), rest) if dtype.kind == "i" else rest


def _floor_divide(x: Value, y: Value, dtype: DType) -> Value:
    quotient = b.op(f"arith.div{_sign_letter(dtype)}i", x, _safe_divisor(y, dtype))
    if dtype.kind == "i":
        quotient = b.select(_rounded_up(_fmod(x, y, dtype), y), b.subtract(quotient, 1), quotient)
        quotient = b.select(b.compare("eq", y, -1), _negative(x, dtype), quotient)
    return b.select(b.compare("ne", y, 0), quotient, 0)


def _power(x: Value, y: Value, dtype: DType) -> Value:
    """`x ** y` by squaring. The exponent is read as unsigned, so a negative one ends too."""

    def step(product: Value, square: Value, rest: Value) -> list[Value]:
        odd = b.compare("ne", b.bit_and(rest, 1), 0)
        product = b.select(odd, b.multiply(product, square), product)
        return [product, b.multiply(square, square), b.shift_right(rest, 1)]

    start = [b.constant(1, x.type), x, y]
    return b.loop_while(lambda _, __, rest: b.compare("ne", rest, 0), step, start)[0]


def _shift_zeros_in(name: str, x: Value, y: Value) -> Value:
    width = x.type.width
    return b.select(b.compare("ult", y, width), b.op(name, x, b.bit_and(y, width - 1)), 0)


def _right_shift(x: Value, y: Value, dtype: DType) -> Value:
    if dtype.kind != "i":
        return _shift_zeros_in("arith.shrui", x, y)
    return b.op("arith.shrsi", x, b.op("arith.minui", y, b.constant(x.type.width - 1, y.type)))


def _reciprocal(x: Value, dtype: DType) -> Value:
    double = np.dtype(np.float64)
    return cast((1 / Real(cast(x, dtype, double))).value, double, dtype)


_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "negative": _negative,
    "invert": lambda x, dtype: b.bit_xor(x, 1 if dtype.kind == "b" else -1),
    "absolute": lambda x, dtype: b.maximum(x, _negative(x, dtype)) if dtype.kind == "i" else x,
    "sign": _sign,
    "square": lambda x, dtype: b.multiply(x, x),
    "relu": lambda x, dtype: b.maximum(x, 0) if dtype.kind == "i" else x,
    "reciprocal": _reciprocal,
    "fmod": _fmod,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "power": _power,
    "left_shift": lambda x, y, dtype: _shift_zeros_in("arith.shli", x, y),
    "right_shift": _right_shift,
}
