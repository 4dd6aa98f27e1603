"""Evaluates a program as written in extended precision, with a bound on what rounding could do.

Each operation adds its own rounding to what its arguments carry. So the bound is the error that
the program could have in the inputs' dtype, if no operation were rewritten.
"""

import builtins
from dataclasses import dataclass

import numpy as np

INDICES = "ijklc"
IS_EXTENDED = np.finfo(np.longdouble).eps < 1e-18


@dataclass(frozen=True)
class Rounded:
    """Axis `n` of both arrays belongs to index `INDICES[n]`. `unit` is one rounding's share."""

    value: np.ndarray
    error: np.ndarray
    unit: float

    def result(self, value, error):
        return Rounded(value, error + self.unit * abs(value), self.unit)

    def like(self, other):
        if isinstance(other, Rounded):
            return other
        value = np.full((1,) * len(INDICES), other, np.longdouble)
        return Rounded(value, 0 * value, self.unit)

    def __add__(self, other):
        other = self.like(other)
        return self.result(self.value + other.value, self.error + other.error)

    def __neg__(self):
        return Rounded(-self.value, self.error, self.unit)

    def __sub__(self, other):
        return self + -self.like(other)

    def __rsub__(self, other):
        return -self + other

    def __mul__(self, other):
        other = self.like(other)
        error = abs(self.value) * other.error + self.error * (abs(other.value) + other.error)
        return self.result(self.value * other.value, error)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other):
        """By an exact number."""
        divisor = self.like(other).value
        return self.result(self.value / divisor, self.error / abs(divisor))

    def __pow__(self, exponent):
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __abs__(self):
        return Rounded(abs(self.value), self.error, self.unit)

    def __eq__(self, other):
        """Of exact numbers."""
        equal = (self.value == self.like(other).value).astype(np.longdouble)
        return Rounded(equal, 0 * equal, self.unit)

    def __getitem__(self, indices):
        """A stored tensor has its own axes first."""
        axes = list(np.atleast_1d(indices))
        places = axes + [n for n in range(len(INDICES)) if n not in axes]
        moved = (np.moveaxis(x, range(len(INDICES)), places) for x in (self.value, self.error))
        return Rounded(*moved, self.unit)

    def stored(self, axes):
        moved = (np.moveaxis(x, axes, range(len(axes))) for x in (self.value, self.error))
        return Rounded(*moved, self.unit)


class _Aggregate:
    def __init__(self, reduce):
        self.reduce = reduce

    def __getitem__(self, indices):
        axes = tuple(np.atleast_1d(indices))
        return lambda x: self.reduce(x, *np.broadcast_arrays(x.value, x.error), axes)


def _sum(x, value, error, axes):
    error = error + x.unit * abs(value)
    return Rounded(value.sum(axes, keepdims=True), error.sum(axes, keepdims=True), x.unit)


def _min(x, value, error, axes):
    return Rounded(value.min(axes, keepdims=True), error.max(axes, keepdims=True), x.unit)


def _exp(x):
    return x.result(np.exp(x.value), np.exp(x.value) * np.expm1(x.error))


def _sqrt(x):
    root = np.sqrt(x.value)
    return x.result(root, np.fmin(np.sqrt(x.error), x.error / root))


def evaluate_rounded(text, arrays):
    """The last statement's value and error bound. Each summed index must occur in its sum."""
    unit = builtins.max(float(np.finfo(x.dtype).eps) for x in arrays.values())
    scope = {index: axis for axis, index in enumerate(INDICES)}
    scope |= {"sum": _Aggregate(_sum), "min": _Aggregate(_min), "exp": _exp, "sqrt": _sqrt}
    for name, array in arrays.items():
        value = array.astype(np.result_type(array, np.longdouble))
        value = value.reshape(array.shape + (1,) * (len(INDICES) - array.ndim))
        scope[name] = Rounded(value, 0 * abs(value), unit)
    for line in text.splitlines():
        target, formula = line.split(" = ")
        name, _, indices = target.rstrip("]").partition("[")
        axes = [INDICES.index(index) for index in indices.split(",") if index]
        with np.errstate(all="ignore"):
            scope[name] = result = eval(formula, scope).stored(axes)
    shape = result.value.shape[: len(axes)]
    return result.value.reshape(shape), np.broadcast_to(result.error, result.value.shape).reshape(
        shape
    )
