"""Compute `exp`, `log` and `tanh` by arithmetic, which LLVM can vectorize, in place of calls.

Each reduces its argument by powers of two and sums a series. `exp` and `log` are within about one
unit in the last place, and `tanh` within three. Overflow, underflow, subnormal numbers and NaN
come out as the C library's do.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before, nested, replace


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
    for call in nested(kernel.module, "math.exp", "math.log", "math.tanh"):
        with before(call):
            (x,) = call.operands
            value = getattr(_Functions(x.type), call.name.removeprefix("math."))(x)
        replace(call, value)


class _Functions:
    def __init__(self, type: b.Type) -> None:
        self.type, self.integer = type, b.integer(type.width)
        self.precision = _PRECISIONS[type.width]

    def exp(self, x: b.Value) -> b.Value:
        limit = self.precision.limit
        exponent, growth = self._reduce(self._clamp(x, -limit, limit))
        # Two steps of scaling reach the subnormal numbers and infinity.
        half = b.op("arith.shrsi", exponent, b.constant(1, self.integer))
        scaled = self._op("mulf", self._op("addf", growth, 1.0), self._power_of_two(half))
        return self._op("mulf", scaled, self._power_of_two(b.subtract(exponent, half)))

    def tanh(self, x: b.Value) -> b.Value:
        """`t / (t + 2)`, where `t` is `exp(2 * |x|) - 1` without the cancellation."""
        size = b.op("math.absf", x)
        exponent, growth = self._reduce(self._clamp(self._op("addf", size, size), 0.0, 40.0))
        scale = self._power_of_two(exponent)
        t = self._multiply_add(scale, growth, self._op("subf", scale, 1.0))
        return b.op("math.copysign", self._op("divf", t, self._op("addf", t, 2.0)), x)

    def log(self, x: b.Value) -> b.Value:
        """`x = 2**n * (1 + f)` with `1 + f` near 1, and `log(1 + f) = 2 * atanh(f / (2 + f))`."""
        mantissa_bits, bias, _, log2_high, log2_low, degree = self.precision
        is_subnormal = self._is("olt", x, 2.0 ** (1 - bias))
        normal = b.select(is_subnormal, self._op("mulf", x, 2.0**mantissa_bits), x)
        above = b.subtract(self._bits(normal), self._bits(self._real(math.sqrt(0.5))))
        exponent = b.op("arith.shrsi", above, b.constant(mantissa_bits, self.integer))
        near_one = b.subtract(self._bits(normal), b.shift_left(exponent, mantissa_bits))
        f = self._op("subf", b.op("arith.bitcast", near_one, result=self.type), 1.0)
        n = b.op("arith.sitofp", exponent, result=self.type)
        n = b.select(is_subnormal, self._op("subf", n, float(mantissa_bits)), n)

        s = self._op("divf", f, self._op("addf", f, 2.0))
        square = self._op("mulf", s, s)
        series = self._polynomial(square, [2 / (2 * k + 3) for k in range(degree - 2)])
        # `2 * s` is `f - s * f`, and `f` is exact, so the rounding of `s` counts for little.
        shortfall = self._op("subf", self._op("mulf", square, series), f)
        small = self._multiply_add(s, shortfall, self._op("mulf", n, log2_low))
        value = self._multiply_add(n, log2_high, self._op("addf", f, small))
        value = b.select(self._is("olt", x, math.inf), value, x)
        value = b.select(self._is("olt", x, 0.0), self._real(math.nan), value)
        return b.select(self._is("oeq", x, 0.0), self._real(-math.inf), value)

    def _reduce(self, x: b.Value) -> tuple[b.Value, b.Value]:
        """`n` and `exp(r) - 1`, where `x = n * log(2) + r` and `|r| <= log(2) / 2`."""
        mantissa_bits, _, _, log2_high, log2_low, degree = self.precision
        # Adding this leaves the nearest integer in the low bits of the mantissa.
        shifter = self._real(1.5 * 2.0**mantissa_bits)
        shifted = self._multiply_add(x, 1 / math.log(2), shifter)
        n = self._op("subf", shifted, shifter)
        r = self._multiply_add(n, -log2_low, self._multiply_add(n, -log2_high, x))
        series = self._polynomial(r, [1 / math.factorial(k) for k in range(2, degree + 1)])
        growth = self._multiply_add(self._op("mulf", r, r), series, r)
        return b.subtract(self._bits(shifted), self._bits(shifter)), growth

    def _polynomial(self, x: b.Value, coefficients: list[float]) -> b.Value:
        total = self._real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self._multiply_add(total, x, coefficient)
        return total

    def _clamp(self, x: b.Value, low: float, high: float) -> b.Value:
        x = b.select(self._is("ogt", x, high), self._real(high), x)
        return b.select(self._is("olt", x, low), self._real(low), x)

    def _power_of_two(self, exponent: b.Value) -> b.Value:
        field = b.shift_left(b.add(exponent, self.precision.bias), self.precision.mantissa_bits)
        return b.op("arith.bitcast", field, result=self.type)

    def _multiply_add(self, left: b.Value, right: b.Value, addend: b.Value) -> b.Value:
        fusing = ir.Attribute.parse("#arith.fastmath<contract>")
        product = b.op("arith.mulf", left, self._real(right), fastmath=fusing)
        return b.op("arith.addf", product, self._real(addend), fastmath=fusing)

    def _op(self, name: str, left: b.Value, right: b.Value) -> b.Value:
        return b.op(f"arith.{name}", left, self._real(right))

    def _is(self, predicate: str, left: b.Value, right: float) -> b.Value:
        return b.compare_floats(predicate, left, self._real(right))

    def _bits(self, value: b.Value) -> b.Value:
        return b.op("arith.bitcast", value, result=self.integer)

    def _real(self, value: b.Value) -> b.Value:
        return b.constant(value, self.type) if isinstance(value, float) else value
