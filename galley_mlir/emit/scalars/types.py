"""NumPy's dtypes as MLIR types, and the conversions between them."""

from __future__ import annotations

import numpy as np
from mlir import ir

from galley_mlir.ir.operator import DType, Scalar
from galley_passes.support import builder as b
from galley_passes.support.builder import Type, Value
from galley_passes.support.notation import Complex, Real


def element_type(dtype: DType) -> Type:
    """The MLIR type of a dtype. Integers are signless, and a boolean is an `i8` of 0 or 1."""
    if dtype.kind == "c":
        return ir.ComplexType.get(element_type(_component(dtype)))
    if dtype.kind == "f":
        return b.floating(8 * dtype.itemsize)
    return b.integer(8 * dtype.itemsize)


def scalar_constant(value: Scalar) -> Value:
    return b.constant(value.item(), element_type(value.dtype))


def to_boolean(condition: Value) -> Value:
    """An `i1` as a stored boolean."""
    return b.resize(condition, 8)


def is_nonzero(value: Value, dtype: DType) -> Value:
    """The truth of a value, as an `i1`."""
    if dtype.kind == "c":
        return (~Complex.of(value).is_zero()).value
    if dtype.kind == "f":
        return (~Real(value).equals(0)).value
    return b.compare("ne", value, 0)


def cast(value: Value, source: DType, target: DType) -> Value:
    """Convert a value as NumPy's `astype` does."""
    if source == target:
        return value
    if target.kind == "b":
        return to_boolean(is_nonzero(value, source))
    if source.kind == "c":
        parts = Complex.of(value)
        if target.kind == "c":
            return parts.converted(element_type(_component(target))).value
        return cast(parts.real.value, _component(source), target)
    if target.kind == "c":
        real = Real(cast(value, source, _component(target)))
        return Complex(real, real.like(0)).value
    if source.kind == "f":
        if target.kind == "f":
            return Real(value).converted(element_type(target)).value
        return _float_to_integer(Real(value), target)
    if target.kind == "f":
        name = "arith.sitofp" if source.kind == "i" else "arith.uitofp"
        return b.op(name, value, result=element_type(target))
    return b.resize(value, 8 * target.itemsize, signed=source.kind == "i")


def _component(dtype: DType) -> DType:
    return np.dtype(f"f{dtype.itemsize // 2}")


def _float_to_integer(x: Real, target: DType) -> Value:
    """Truncate. A value out of range gives what NumPy gives on x86-64."""
    width = 8 * target.itemsize
    if target.kind == "i" or width < 32:
        return b.resize(_truncate(x, max(width, 32)), width, signed=True)
    half = 1 << (width - 1)
    upper = x >= half
    lowered = _truncate(upper.choose(x - half, x), width)
    return b.select(upper.value, b.bit_xor(lowered, half), lowered)


def _truncate(x: Real, width: int) -> Value:
    """Rounds toward zero. NaN and whatever does not fit give the lowest integer."""
    limit = 1 << (width - 1)
    return b.op("arith.fptosi", (abs(x) < limit).choose(x, -limit).value, result=b.integer(width))
