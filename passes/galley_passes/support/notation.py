"""Python operators over MLIR values, so that a numerical formula reads as one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.builder import Type, Value

Number: TypeAlias = "Real | float"


def _logical(name: str) -> Callable[[Flag, Flag], Flag]:
    return lambda left, right: Flag(b.op(name, left.value, right.value))


@dataclass(frozen=True, eq=False)
class Flag:
    """A truth value, as an `i1`."""

    value: Value

    __and__ = _logical("arith.andi")
    __or__ = _logical("arith.ori")
    __xor__ = _logical("arith.xori")

    def __invert__(self) -> Flag:
        return Flag(b.bit_xor(self.value, 1))

    def choose(self, if_true: Number, if_false: Number) -> Real:
        """Select one of two reals, of which at most one is a Python number."""
        model = if_true if isinstance(if_true, Real) else if_false
        assert isinstance(model, Real)
        return Real(b.select(self.value, model.like(if_true).value, model.like(if_false).value))

    def choose_complex(self, if_true: Complex, if_false: Complex) -> Complex:
        return Complex(
            self.choose(if_true.real, if_false.real), self.choose(if_true.imag, if_false.imag)
        )


def instruction(name: str) -> Callable[..., Real]:
    """An operation on reals. Any argument but the first may be a Python number."""
    return lambda x, *others: Real(b.op(name, x.value, *(x.like(y).value for y in others)))


def _reflected(name: str) -> Callable[[Real, float], Real]:
    return lambda right, left: instruction(name)(right.like(left), right)


def _comparison(predicate: str) -> Callable[[Real, Number], Flag]:
    return lambda left, right: Flag(b.compare(predicate, left.value, left.like(right).value))


@dataclass(frozen=True, eq=False)
class Real:
    """An `f32` or `f64`. Every comparison with NaN is false."""

    value: Value

    __add__ = instruction("arith.addf")
    __sub__ = instruction("arith.subf")
    __mul__ = instruction("arith.mulf")
    __truediv__ = instruction("arith.divf")
    __radd__ = _reflected("arith.addf")
    __rsub__ = _reflected("arith.subf")
    __rmul__ = _reflected("arith.mulf")
    __rtruediv__ = _reflected("arith.divf")
    __lt__ = _comparison("olt")
    __le__ = _comparison("ole")
    __gt__ = _comparison("ogt")
    __ge__ = _comparison("oge")
    equals = _comparison("oeq")
    copysign = instruction("math.copysign")
    __neg__ = instruction("arith.negf")
    __abs__ = instruction("math.absf")

    def like(self, number: Number) -> Real:
        """The number in this value's type."""
        return number if isinstance(number, Real) else Real(b.constant(number, self.value.type))

    def converted(self, type: Type) -> Real:
        if type == self.value.type:
            return self
        name = "arith.extf" if type.width > self.value.type.width else "arith.truncf"
        return Real(b.op(name, self.value, result=type))

    def bits(self) -> Value:
        return b.op("arith.bitcast", self.value, result=b.integer(self.value.type.width))

    def with_bits(self, bits: Value) -> Real:
        """The number in this value's type that has this bit pattern."""
        return Real(b.op("arith.bitcast", bits, result=self.value.type))

    def is_nan(self) -> Flag:
        return Flag(b.compare("uno", self.value, self.value))

    def is_infinite(self) -> Flag:
        return abs(self).equals(math.inf)

    def is_finite(self) -> Flag:
        return abs(self) < math.inf


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex number, taken apart. The arithmetic uses the formulas that NumPy does."""

    real: Real
    imag: Real

    @staticmethod
    def of(value: Value) -> Complex:
        return Complex(Real(b.part(value, "re")), Real(b.part(value, "im")))

    @property
    def value(self) -> Value:
        type = ir.ComplexType.get(self.real.value.type)
        return b.op("complex.create", self.real.value, self.imag.value, result=type)

    def like(self, number: complex) -> Complex:
        return Complex(self.real.like(number.real), self.real.like(number.imag))

    def each(self, function: Callable[[Real], Any]) -> Complex:
        return Complex(function(self.real), function(self.imag))

    def converted(self, part: Type) -> Complex:
        return self.each(lambda x: x.converted(part))

    def swapped(self) -> Complex:
        return Complex(self.imag, self.real)

    def is_nan(self) -> Flag:
        return self.real.is_nan() | self.imag.is_nan()

    def is_infinite(self) -> Flag:
        return self.real.is_infinite() | self.imag.is_infinite()

    def is_finite(self) -> Flag:
        return self.real.is_finite() & self.imag.is_finite()

    def is_zero(self) -> Flag:
        return self.real.equals(0) & self.imag.equals(0)

    def equals(self, other: Complex) -> Flag:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def __lt__(self, other: Complex) -> Flag:
        return self._before(other, self.imag < other.imag)

    def __le__(self, other: Complex) -> Flag:
        return self._before(other, self.imag <= other.imag)

    def _before(self, other: Complex, on_a_tie: Flag) -> Flag:
        """Compare as NumPy does: by the real part, and then by the imaginary one."""
        ordered = ~(self.imag.is_nan() | other.imag.is_nan())
        return ((self.real < other.real) & ordered) | (self.real.equals(other.real) & on_a_tie)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex) -> Complex:
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Complex) -> Complex:
        """Smith's method, which divides through by the divisor's larger part."""
        wide = abs(other.real) >= abs(other.imag)
        divisor = wide.choose_complex(other, other.swapped())
        ratio = divisor.imag / divisor.real
        scale = 1 / (divisor.real + divisor.imag * ratio)
        x, y = self.real, self.imag
        quotient = wide.choose_complex(
            Complex(x + y * ratio, y - x * ratio), Complex(x * ratio + y, y * ratio - x)
        ).each(lambda part: part * scale)
        return other.is_zero().choose_complex(self.each(lambda part: part / 0), quotient)
