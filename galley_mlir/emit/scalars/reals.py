"""Operators on float32 and float64."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from galley_passes.support import builder as b
from galley_passes.support.notation import Flag, Real, instruction

sqrt = instruction("math.sqrt")
exp = instruction("math.exp")
exp2 = instruction("math.exp2")
log = instruction("math.log")
sin = instruction("math.sin")
cos = instruction("math.cos")
tan = instruction("math.tan")
sinh = instruction("math.sinh")
cosh = instruction("math.cosh")
arcsinh = instruction("math.asinh")
arctan2 = instruction("math.atan2")
floor = instruction("math.floor")
rint = instruction("math.roundeven")
fmod = instruction("arith.remf")


def maximum(x: Real, y: Real) -> Real:
    """NumPy's `maximum`, which keeps NaN. The inner choice is one instruction.

    If the outer one gave `y` too, LLVM would merge them into a branch that is hard to predict.
    """
    return y.is_nan().choose(math.nan, (y > x).choose(y, x))


def minimum(x: Real, y: Real) -> Real:
    return y.is_nan().choose(math.nan, (y < x).choose(y, x))


def log1p(x: Real) -> Real:
    """`log(1 + x)`, with Kahan's quotient to cancel the sum's rounding, which MLIR's lacks."""
    rounded = 1 + x
    exact = rounded.equals(1) | x.equals(math.inf)
    return exact.choose(x, log(rounded) * (x / (rounded - 1)))


def expm1(x: Real) -> Real:
    """`exp(x) - 1`, with Kahan's quotient near zero, which MLIR's lacks."""
    grown = exp(x)
    near_zero = grown.equals(1).choose(x, (grown - 1) * (x / log(grown)))
    return (abs(x) < 1).choose(near_zero, grown - 1)


def hypot(x: Real, y: Real) -> Real:
    """`sqrt(x*x + y*y)` in float64, scaled so that the squares neither overflow nor vanish."""
    type = x.value.type
    x, y = (abs(part.converted(b.floating(64))) for part in (x, y))
    larger = (x > y).choose(x, y)
    scale = (larger > 2.0**500).choose(2.0**-600, (larger < 2.0**-400).choose(2.0**700, x.like(1)))
    across, up = x * scale, y * scale
    length = sqrt(across * across + up * up) / scale
    return (x.is_infinite() | y.is_infinite()).choose(math.inf, length).converted(type)


def _rounded_up(rest: Real, y: Real) -> Flag:
    """Whether a division toward zero that left `rest` ended above the floor."""
    return ~rest.equals(0) & ((y < 0) ^ (rest < 0))


def _remainder(x: Real, y: Real) -> Real:
    rest = fmod(x, y)
    return rest.equals(0).choose(x.like(0).copysign(y), _rounded_up(rest, y).choose(rest + y, rest))


def _floor_divide(x: Real, y: Real) -> Real:
    """`x // y` from the exact remainder: `floor(1 / 0.1)` is 10, and `1 // 0.1` is 9."""
    rest = fmod(x, y)
    whole = (x - rest) / y
    whole = _rounded_up(rest, y).choose(whole - 1, whole)
    below = floor(whole)
    nearest = (whole - below > 0.5).choose(below + 1, below)
    return y.equals(0).choose(x / y, whole.equals(0).choose(x.like(0).copysign(x / y), nearest))


def _power(x: Real, y: Real) -> Real:
    """`x ** y`, with a short cut for squares. LLVM moves its test out of a loop if it can."""
    (result,) = b.branch(
        y.equals(2).value,
        lambda: [(x * x).value],
        lambda: [b.op("math.powf", x.value, y.value)],
        [x.value.type],
    )
    return Real(result)


def _logaddexp(x: Real, y: Real) -> Real:
    return x.equals(y).choose(x + math.log(2), maximum(x, y) + log1p(exp(-abs(x - y))))


def _nextafter(x: Real, y: Real) -> Real:
    """The next float from `x` toward `y`. Neighbours of one sign have neighbouring bits."""
    bits = x.bits()
    outward = (x < y) ^ (x < 0)
    stepped = b.select(outward.value, b.add(bits, 1), b.subtract(bits, 1))
    moved, tiny = x.with_bits(stepped), x.with_bits(b.constant(1, bits.type))
    moved = x.equals(y).choose(y, x.equals(0).choose(tiny.copysign(y), moved))
    return (x.is_nan() | y.is_nan()).choose(math.nan, moved)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "square": lambda x: x * x,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": lambda x, y: y < x,
    "greater_equal": lambda x, y: y <= x,
    "equal": lambda x, y: x.equals(y),
    "not_equal": lambda x, y: ~x.equals(y),
    "isnan": lambda x: x.is_nan(),
    "isinf": lambda x: x.is_infinite(),
    "isfinite": lambda x: x.is_finite(),
}
"""The operators that are written alike for `Real` and `Complex`."""

REAL_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{
        name: instruction("math." + name.replace("arc", "a"))
        for name in (
            "sqrt cbrt exp exp2 log log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan "
            "arcsinh arccosh arctanh arctan2 floor ceil trunc copysign"
        ).split()
    },
    "absolute": abs,
    "rint": rint,
    "fmod": fmod,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda x, y: ((y > x) | x.is_nan()).choose(y, x),
    "fmin": lambda x, y: ((y < x) | x.is_nan()).choose(y, x),
    "relu": lambda x: (x <= 0).choose(0, x),
    "sigmoid": lambda x: 1 / (1 + exp(-x)),
    "reciprocal": lambda x: 1 / x,
    "log1p": log1p,
    "expm1": expm1,
    "hypot": hypot,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "power": _power,
    "logaddexp": _logaddexp,
    "sign": lambda x: (x > 0).choose(1, (x < 0).choose(-1, abs(x))),
    "signbit": lambda x: Flag(b.compare("slt", x.bits(), 0)),
    "nextafter": _nextafter,
    "conjugate": lambda x: x,
    "real": lambda x: x,
    "imag": lambda x: x.like(0),
}
