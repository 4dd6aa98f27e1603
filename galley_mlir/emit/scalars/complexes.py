"""Operators on complex64 and complex128."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from mlir import ir

from galley_mlir.emit.scalars import complex_functions as elementary
from galley_mlir.emit.scalars import reals
from galley_passes.support import builder as b
from galley_passes.support.builder import Value
from galley_passes.support.notation import Complex, Flag, Real

_NAN = complex(math.nan, math.nan)
_LARGEST_MULTIPLIED_POWER = 99


def _in_double(function: Callable[..., Complex]) -> Callable[..., Complex]:
    """The function computed in complex128, and rounded to its first argument's type."""

    def widened(*args: Complex) -> Complex:
        result = function(*(z.converted(b.floating(64)) for z in args))
        return result.converted(args[0].real.value.type)

    return widened


def _rotated(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """`-i f(iz)` for an odd `f` that is real on the real axis: `sin` from `sinh`, and so on."""
    return lambda z: function(z.swapped()).swapped()


def _maximum(z: Complex, w: Complex) -> Complex:
    return (z.is_nan() | (w <= z)).choose_complex(z, w)


def _length(z: Complex) -> Real:
    return reals.hypot(z.real, z.imag)


def _sign(z: Complex) -> Complex:
    length = _length(z)
    across = z.real.is_infinite()
    unit = z.each(lambda part: (part > 0).choose(part.like(1), -1))
    axis = Complex(across.choose(unit.real, 0), across.choose(0, unit.imag))
    far = (across & z.imag.is_infinite()).choose_complex(z.like(_NAN), axis)
    near = z.is_zero().choose_complex(z.like(0), z.each(lambda part: part / length))
    return length.is_infinite().choose_complex(far, near)


def _reciprocal(z: Complex) -> Complex:
    wide = abs(z.imag) <= abs(z.real)
    ordered = wide.choose_complex(z, z.swapped())
    ratio = ordered.imag / ordered.real
    divisor = ordered.real + ordered.imag * ratio
    return Complex(wide.choose(1, ratio) / divisor, -wide.choose(ratio, 1) / divisor)


def _whole_power(z: Complex, exponent: Real) -> Complex:
    """An integer power by squaring, so that `1j ** 2` is exactly -1."""

    def step(product: Value, square: Value, rest: Value) -> list[Value]:
        so_far, factor = Complex.of(product), Complex.of(square)
        odd = Flag(b.compare("ne", b.bit_and(rest, 1), 0))
        so_far = odd.choose_complex(so_far * factor, so_far)
        return [so_far.value, (factor * factor).value, b.shift_right(rest, 1)]

    count = b.op("arith.fptosi", abs(exponent).value, result=b.integer(32))
    start = [z.like(1).value, z.value, count]
    result = Complex.of(b.loop_while(lambda _, __, n: b.compare("ne", n, 0), step, start)[0])
    result = (exponent < 0).choose_complex(z.like(1) / result, result)
    # Starting from one would turn an infinite part into NaN, which NumPy avoids for these three.
    for small, product in enumerate((z, z * z, z * (z * z)), start=1):
        result = exponent.equals(small).choose_complex(product, result)
    return result


def _general_power(z: Complex, w: Complex) -> Complex:
    return elementary.exp(_product_keeping_infinity(w, elementary.log(z)))


def _product_keeping_infinity(z: Complex, w: Complex) -> Complex:
    """C99's product, in which an infinite factor gives an infinite result and not NaN + NaN j."""

    def direction(factor: Complex) -> Complex:
        infinite = factor.is_infinite()
        return factor.each(
            lambda x: x.is_infinite().choose(1, (infinite | x.is_nan()).choose(0, x)).copysign(x)
        )

    plain = z * w
    lost = plain.real.is_nan() & plain.imag.is_nan() & (z.is_infinite() | w.is_infinite())
    return lost.choose_complex((direction(z) * direction(w)).each(lambda x: x * math.inf), plain)


def _power(z: Complex, w: Complex) -> Complex:
    small = abs(w.real) <= _LARGEST_MULTIPLIED_POWER
    whole = w.imag.equals(0) & small & reals.floor(w.real).equals(w.real)
    (result,) = b.branch(
        whole.value,
        lambda: [_whole_power(z, w.real).value],
        lambda: [_in_double(_general_power)(z, w).value],
        [ir.ComplexType.get(z.real.value.type)],
    )
    of_zero = (w.real > 0).choose_complex(z.like(0), z.like(_NAN))
    return w.is_zero().choose_complex(
        z.like(1), z.is_zero().choose_complex(of_zero, Complex.of(result))
    )


_exp = _in_double(elementary.exp)
_log = _in_double(elementary.log)

COMPLEX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **reals.ARITHMETIC,
    **{
        name: _in_double(getattr(elementary, name))
        for name in "sqrt sinh cosh tanh arcsin arccos arccosh arctanh".split()
    },
    "exp": _exp,
    "log": _log,
    "log1p": elementary.log1p,
    "expm1": elementary.expm1,
    "exp2": lambda z: _exp(z.each(lambda part: part * math.log(2))),
    "log2": lambda z: _log(z).each(lambda part: part * math.log2(math.e)),
    "log10": lambda z: _log(z).each(lambda part: part * math.log10(math.e)),
    "sin": _in_double(_rotated(elementary.sinh)),
    "cos": _in_double(lambda z: elementary.cosh(Complex(-z.imag, z.real))),
    "tan": _in_double(_rotated(elementary.tanh)),
    "arcsinh": _in_double(_rotated(elementary.arcsin)),
    "arctan": _in_double(_rotated(elementary.arctanh)),
    "sigmoid": lambda z: z.like(1) / (z.like(1) + _exp(-z)),
    "maximum": _maximum,
    "minimum": lambda z, w: (z.is_nan() | (z <= w)).choose_complex(z, w),
    "fmax": lambda z, w: (w.is_nan() | (w <= z)).choose_complex(z, w),
    "fmin": lambda z, w: (w.is_nan() | (z <= w)).choose_complex(z, w),
    "relu": lambda z: _maximum(z, z.like(0)),
    "absolute": _length,
    "sign": _sign,
    "reciprocal": _reciprocal,
    "power": _power,
    "rint": lambda z: z.each(reals.rint),
    "conjugate": lambda z: Complex(z.real, -z.imag),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
}
