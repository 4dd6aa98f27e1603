"""Elementary functions of a complex128, with C99's values at zeros, infinities and branch cuts.

MLIR's own lowerings of these lose accuracy and differ from NumPy at the special values. The
inverse functions and `tanh` use the formulas of Kahan's "Branch Cuts for Complex Elementary
Functions".
"""

from __future__ import annotations

import math
from functools import partial

from galley_mlir.emit.scalars import reals
from galley_passes.support.notation import Complex, Flag, Real

_EXP_OVERFLOWS = 709.0
_SQUARE_OVERFLOWS = 1e150
_TANH_IS_ONE = 22.0


def _beyond(z: Complex, limit: float) -> Flag:
    return (abs(z.real) > limit) | (abs(z.imag) > limit)


def _times_exp(x: Real, factors: Complex, scale: float = 1) -> Complex:
    """`scale * exp(x) * factors`, finite wherever the product is."""
    large = x > _EXP_OVERFLOWS
    first = reals.exp(large.choose(x / 2, x))
    second = large.choose(first, 1)
    return factors.each(lambda factor: factor * (first * scale) * second)


def exp(z: Complex) -> Complex:
    x, y = z.real, z.imag
    result = _times_exp(x, Complex(reals.cos(y), reals.sin(y)))
    no_angle = x.is_infinite() & ~y.is_finite()
    limit = (x > 0).choose_complex(z.like(complex(math.inf, math.nan)), z.like(0))
    return no_angle.choose_complex(limit, Complex(result.real, y.equals(0).choose(y, result.imag)))


def _log_length(z: Complex) -> Real:
    x, y = abs(z.real), abs(z.imag)
    tiny = ~_beyond(z, 2.0**-1000)
    shift = _beyond(z, 2.0**1000).choose(-2, tiny.choose(60, x.like(0)))
    scale = reals.exp2(shift)
    length = reals.hypot(x * scale, y * scale)
    larger, smaller = reals.maximum(x, y), reals.minimum(x, y)
    near_one = reals.log1p((larger - 1) * (larger + 1) + smaller * smaller) / 2
    elsewhere = reals.log(length) - shift * math.log(2)
    return ((length > 0.7) & (length < 1.7)).choose(near_one, elsewhere)


def log(z: Complex) -> Complex:
    return Complex(_log_length(z), reals.arctan2(z.imag, z.real))


def log1p(z: Complex) -> Complex:
    """`log(1 + z)`. NumPy adds the one first, and so does this."""
    x = z.real + 1
    return Complex(reals.log(reals.hypot(x, z.imag)), reals.arctan2(z.imag, x))


def expm1(z: Complex) -> Complex:
    x, y = z.real, z.imag
    half = reals.sin(y / 2)
    return Complex(reals.expm1(x) * reals.cos(y) - 2 * half * half, reals.exp(x) * reals.sin(y))


def sqrt(z: Complex) -> Complex:
    x, y = z.real, z.imag
    root_of_scale = _beyond(z, 2.0**1000).choose(
        0.5, _beyond(z, 2.0**-1000).choose(x.like(1), 2.0**54)
    )
    scaled = z.each(lambda part: abs(part) * (root_of_scale * root_of_scale))
    larger = reals.sqrt((scaled.real + reals.hypot(scaled.real, scaled.imag)) / 2) / root_of_scale
    smaller = y.is_infinite().choose(math.inf, z.is_zero().choose(0, abs(y) / (2 * larger)))
    larger = z.is_infinite().choose(math.inf, larger)
    left = x < 0
    return Complex(left.choose(smaller, larger), left.choose(larger, smaller).copysign(y))


def _hyperbolic(z: Complex, odd: bool) -> Complex:
    """`sinh` if `odd`, else `cosh`."""
    x, y = z.real, z.imag
    cosine, sine = reals.cos(y), reals.sin(y)
    sinh, cosh, sign = reals.sinh(x), reals.cosh(x), x.like(1).copysign(x)
    if odd:
        near, far = Complex(sinh * cosine, cosh * sine), Complex(sign * cosine, sine)
    else:
        near, far = Complex(cosh * cosine, sinh * sine), Complex(cosine, sign * sine)
    far = _times_exp(abs(x), far, scale=0.5)
    result = (abs(x) > _EXP_OVERFLOWS).choose_complex(far, near)
    real = (x.is_infinite() & ~y.is_finite()).choose(math.inf, result.real)
    if odd:
        return Complex(_zero_for_nan(x.equals(0), real), y.equals(0).choose(y, result.imag))
    return Complex(real, _zero_for_nan(x.equals(0) | y.equals(0), result.imag))


def _zero_for_nan(has_zero_factor: Flag, product: Real) -> Real:
    return (has_zero_factor & product.is_nan()).choose(0, product)


sinh = partial(_hyperbolic, odd=True)
cosh = partial(_hyperbolic, odd=False)


def tanh(z: Complex) -> Complex:
    x, y = z.real, z.imag
    tangent, sinh = reals.tan(y), reals.sinh(x)
    secant_squared = 1 + tangent * tangent
    divisor = 1 + secant_squared * sinh * sinh
    near = Complex(secant_squared * reals.sqrt(1 + sinh * sinh) * sinh / divisor, tangent / divisor)
    decay = 4 * tangent / secant_squared * reals.exp(-2 * abs(x))
    far = Complex(x.like(1).copysign(x), _zero_for_nan(x.is_infinite(), decay))
    saturated = (abs(x) > _TANH_IS_ONE) & (x.is_infinite() | y.is_finite())
    result = saturated.choose_complex(far, near)
    return Complex(x.equals(0).choose(x, result.real), y.equals(0).choose(y, result.imag))


def _roots_around_one(z: Complex) -> tuple[Complex, Complex, Real]:
    """`sqrt(1 - z)`, `sqrt(1 + z)`, and the imaginary part of `arcsin(z)`."""
    below, above = sqrt(Complex(1 - z.real, -z.imag)), sqrt(Complex(1 + z.real, z.imag))
    near = reals.arcsinh(below.real * above.imag - below.imag * above.real)
    far = (_log_length(z) + math.log(2)).copysign(z.imag)
    return below, above, _beyond(z, _SQUARE_OVERFLOWS).choose(far, near)


def arcsin(z: Complex) -> Complex:
    below, above, imag = _roots_around_one(z)
    near = below.real * above.real - below.imag * above.imag
    angle = reals.arctan2(z.real, _beyond(z, _SQUARE_OVERFLOWS).choose(abs(z.imag), near))
    return Complex(z.real.equals(0).choose(z.real, angle), imag)


def arccos(z: Complex) -> Complex:
    below, above, imag = _roots_around_one(z)
    near, far = 2 * reals.arctan2(below.real, above.real), reals.arctan2(abs(z.imag), z.real)
    angle = _beyond(z, _SQUARE_OVERFLOWS).choose(far, near)
    return Complex(z.real.equals(0).choose(math.pi / 2, angle), -imag)


def arccosh(z: Complex) -> Complex:
    turned = arccos(z)
    return Complex(abs(turned.imag), turned.real.copysign(z.imag))


def arctanh(z: Complex) -> Complex:
    x, y = abs(z.real), z.imag
    to_pole = reals.hypot(1 - x, y)
    at_pole = (math.log(2) - reals.log(to_pole)) / 2
    real = (to_pole < 1 / _SQUARE_OVERFLOWS).choose(
        at_pole, reals.log1p(4 * (x / to_pole) / to_pole) / 4
    )
    real = (z.is_infinite() | x.equals(0)).choose(0, real)
    near = reals.arctan2(2 * y, (1 - x) * (1 + x) - y * y) / 2
    far = _beyond(z, _SQUARE_OVERFLOWS) & (y.is_infinite() | ~z.is_nan())
    return Complex(real.copysign(z.real), far.choose(y.like(math.pi / 2).copysign(y), near))
