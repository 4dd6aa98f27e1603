"""Compute `exp`, `log`, `log1p` and `tanh` by arithmetic, which LLVM can vectorize, without calls.

Each reduces its argument by powers of two and sums a series. `exp` and `log` are within about one
unit in the last place, and `log1p` and `tanh` within three. Overflow, underflow, subnormal
numbers and NaN come out as the C library's do.

    before: y = call exp(x)
    after:  n = round(x / log(2)); y = polynomial(x - n * log(2)) * 2**n
"""

from __future__ import annotations

import math
from typing import NamedTuple

from galley_passes.support import builder as b
from galley_passes.support.editing import before, nested, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.notation import Number, Real


class _Precision(NamedTuple):
    mantissa_bits: int
    bias: int
    limit: float
    """Beyond this magnitude every result is zero or infinite."""
    log2_high: float
    """So few bits of log(2) that its product with any `n` is exact."""
    log2_low: float
    degree: int


_PRECISIONS = {
    32: _Precision(23, 127, 110.0, 0.693359375, -2.12194440054690583e-4, 7),
    64: _Precision(52, 1023, 750.0, 6.93147180369123816490e-01, 1.90821492927058770002e-10, 13),
}


def expand_math(kernel: Kernel) -> None:
    expansions = {"math.exp": _exp, "math.log": _log, "math.log1p": _log1p, "math.tanh": _tanh}
    for call in nested(kernel.module, *expansions):
        (x,) = call.operands
        with before(call):
            replace(call, expansions[call.name](Real(x), _PRECISIONS[x.type.width]).value)


def _exp(x: Real, precision: _Precision) -> Real:
    exponent, growth = _reduce(_clamp(x, -precision.limit, precision.limit), precision)
    # Two steps of scaling reach the subnormal numbers and infinity.
    half = b.shift_right_signed(exponent, 1)
    scaled = (growth + 1) * x.with_bits(_power_of_two(half, precision))
    return scaled * x.with_bits(_power_of_two(b.subtract(exponent, half), precision))


def _tanh(x: Real, precision: _Precision) -> Real:
    """`t / (t + 2)`, where `t` is `exp(2 * |x|) - 1` without the cancellation."""
    size = abs(x)
    exponent, growth = _reduce(_clamp(size + size, 0, 40), precision)
    scale = x.with_bits(_power_of_two(exponent, precision))
    t = _multiply_add(scale, growth, scale - 1)
    return (t / (t + 2)).copysign(x)


def _log(x: Real, precision: _Precision) -> Real:
    """`x = 2**n * (1 + f)` with `1 + f` near 1, and `log(1 + f) = 2 * atanh(f / (2 + f))`."""
    mantissa_bits, bias, _, log2_high, log2_low, degree = precision
    is_subnormal = x < 2.0 ** (1 - bias)
    normal = is_subnormal.choose(x * 2.0**mantissa_bits, x)
    above = b.subtract(normal.bits(), x.like(math.sqrt(0.5)).bits())
    exponent = b.shift_right_signed(above, mantissa_bits)
    f = x.with_bits(b.subtract(normal.bits(), b.shift_left(exponent, mantissa_bits))) - 1
    n = Real(b.op("arith.sitofp", b.resize(exponent, 32), result=x.value.type))
    n = is_subnormal.choose(n - mantissa_bits, n)

    s = f / (f + 2)
    square = s * s
    series = _polynomial(square, [2 / (2 * k + 3) for k in range(degree - 2)])
    # `2 * s` is `f - s * f`, and `f` is exact, so the rounding of `s` counts for little.
    small = _multiply_add(s, square * series - f, n * log2_low)
    value = _multiply_add(n, log2_high, f + small)
    value = (x < math.inf).choose(value, x)
    value = (x < 0).choose(math.nan, value)
    return x.equals(0).choose(-math.inf, value)


def _log1p(x: Real, precision: _Precision) -> Real:
    """`log(1 + x)`, corrected to first order for what the addition rounded away."""
    whole = x + 1
    correction = (x - (whole - 1)) / whole
    value = _log(whole, precision) + correction.is_finite().choose(correction, 0)
    return whole.equals(1).choose(x, value)


def _reduce(x: Real, precision: _Precision) -> tuple[b.Value, Real]:
    """The integer `n` and `exp(r) - 1`, where `x = n * log(2) + r` and `|r| <= log(2) / 2`."""
    # Adding this leaves the nearest integer in the low bits of the mantissa.
    shifter = x.like(1.5 * 2.0**precision.mantissa_bits)
    shifted = _multiply_add(x, 1 / math.log(2), shifter)
    n = shifted - shifter
    r = _multiply_add(n, -precision.log2_low, _multiply_add(n, -precision.log2_high, x))
    series = _polynomial(r, [1 / math.factorial(k) for k in range(2, precision.degree + 1)])
    growth = _multiply_add(r * r, series, r)
    return b.subtract(shifted.bits(), shifter.bits()), growth


def _polynomial(x: Real, coefficients: list[float]) -> Real:
    """By Estrin's scheme, whose chain of dependent steps is short. The first term comes last."""
    terms, power = [x.like(coefficient) for coefficient in coefficients[1:]], x
    while len(terms) > 1:
        pairs = zip(terms[1::2], terms[::2], strict=False)
        odd = terms[len(terms) // 2 * 2 :]
        terms, power = (
            [*(_multiply_add(high, power, low) for high, low in pairs), *odd],
            power * power,
        )
    return _multiply_add(terms[0], x, coefficients[0])


def _clamp(x: Real, low: float, high: float) -> Real:
    x = (x > high).choose(high, x)
    return (x < low).choose(low, x)


def _power_of_two(exponent: b.Value, precision: _Precision) -> b.Value:
    """The bit pattern of `2**exponent`."""
    return b.shift_left(b.add(exponent, precision.bias), precision.mantissa_bits)


def _multiply_add(x: Real, factor: Number, addend: Number) -> Real:
    fusing = b.fastmath("contract")
    product = b.op("arith.mulf", x.value, x.like(factor).value, fastmath=fusing)
    return Real(b.op("arith.addf", product, x.like(addend).value, fastmath=fusing))
