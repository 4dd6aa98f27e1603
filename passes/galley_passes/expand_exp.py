"""Compute `exp` by arithmetic, which LLVM can vectorize, in place of a call to the C library.

`x = n * log(2) + r` with `|r| <= log(2) / 2`, and `exp(r)` comes from its series. The result is
within one unit in the last place. Overflow, underflow and NaN come out as the library's do.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mlir import ir

from galley_passes import builder as b
from galley_passes.kernel import Kernel, before, nested, replace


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


def expand_exp(kernel: Kernel) -> None:
    for call in nested(kernel.module, "math.exp"):
        with before(call):
            value = _exp(call.operands[0])
        replace(call, value)


def _exp(x: b.Value) -> b.Value:
    mantissa_bits, bias, limit, log2_high, log2_low, degree = _PRECISIONS[x.type.width]
    integer, fusing = b.integer(x.type.width), ir.Attribute.parse("#arith.fastmath<contract>")

    def real(value: float) -> b.Value:
        return b.constant(value, x.type)

    def multiply_add(left: b.Value, right: b.Value, addend: b.Value) -> b.Value:
        product = b.op("arith.mulf", left, right, fastmath=fusing)
        return b.op("arith.addf", product, addend, fastmath=fusing)

    def bits(value: b.Value) -> b.Value:
        return b.op("arith.bitcast", value, result=integer)

    def power_of_two(exponent: b.Value) -> b.Value:
        field = b.shift_left(b.add(exponent, bias), mantissa_bits)
        return b.op("arith.bitcast", field, result=x.type)

    for predicate, end in (("ogt", limit), ("olt", -limit)):
        x = b.select(b.compare_floats(predicate, x, real(end)), real(end), x)
    # Adding this leaves the nearest integer in the low bits of the mantissa.
    shifter = real(1.5 * 2.0**mantissa_bits)
    shifted = multiply_add(x, real(1 / math.log(2)), shifter)
    n = b.op("arith.subf", shifted, shifter)
    r = multiply_add(n, real(-log2_low), multiply_add(n, real(-log2_high), x))
    series = real(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        series = multiply_add(series, r, real(1 / math.factorial(power)))
    # Two steps of scaling reach the subnormal numbers and infinity.
    exponent = b.subtract(bits(shifted), bits(shifter))
    half = b.op("arith.shrsi", exponent, b.constant(1, integer))
    scaled = b.op("arith.mulf", series, power_of_two(half))
    return b.op("arith.mulf", scaled, power_of_two(b.subtract(exponent, half)))
