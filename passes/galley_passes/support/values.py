"""Comparing a value with a fill."""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b


def differs(value: b.Value, fill: b.Value) -> b.Value:
    """Whether the value is not the fill. A NaN is a NaN fill."""
    if isinstance(value.type, ir.ComplexType):
        part = value.type.element_type
        real, imaginary = (
            differs(b.op(name, value, result=part), b.op(name, fill, result=part))
            for name in ("complex.re", "complex.im")
        )
        return b.bit_or(real, imaginary)
    if isinstance(value.type, ir.FloatType):
        either_is_a_number = b.bit_or(*(b.compare_floats("ord", x, x) for x in (value, fill)))
        return b.bit_and(b.compare_floats("une", value, fill), either_is_a_number)
    return b.compare("ne", value, fill)
