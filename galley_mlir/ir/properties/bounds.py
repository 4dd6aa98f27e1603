"""Bounds: the range of the values of a tensor or an expression, and whether NaN may occur."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class Bounds(NamedTuple):
    """Every value is NaN (only if `nan`) or lies in `[low, high]`.

    Complex values are bounded only in whether they are finite: both ends are finite if so.
    """

    low: float
    high: float
    nan: bool

    @property
    def finite(self) -> bool:
        return not self.nan and self.low > -math.inf and self.high < math.inf

    @property
    def nonzero(self) -> bool:
        return not self.nan and (self.low > 0 or self.high < 0)

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)


UNBOUNDED = Bounds(-math.inf, math.inf, True)

BoundsOf: TypeAlias = Callable[[], Bounds]
"""Computes bounds when called. That may scan a tensor, and ties the plan to the answer."""


def bounds_of_dtype(dtype: np.dtype[Any]) -> Bounds:
    """The bounds that hold for any value of the dtype."""
    if dtype.kind == "b":
        return Bounds(0, 1, False)
    if dtype.kind in "iu":
        info = np.iinfo(dtype)
        return Bounds(info.min, info.max, False)
    return UNBOUNDED


def bounds_of_values(values: np.ndarray[Any, Any]) -> Bounds:
    """The exact bounds of an array. Integer ends stay Python integers, so they are exact."""
    if values.size == 0:
        return Bounds(0, 0, False)
    if values.dtype.kind == "c":
        if not np.isfinite(values).all():
            return UNBOUNDED
        largest = float(max(np.abs(values.real).max(), np.abs(values.imag).max()))
        return Bounds(-largest, largest, False)
    low, high = values.min().item(), values.max().item()
    if low == low:
        return Bounds(low, high, False)
    low, high = np.fmin.reduce(values, None).item(), np.fmax.reduce(values, None).item()
    return Bounds(low, high, True) if low == low else Bounds(0, 0, True)


def hull(first: Bounds, second: Bounds) -> Bounds:
    """The narrowest bounds that contain both."""
    return Bounds(min(first.low, second.low), max(first.high, second.high), first.nan or second.nan)


def overlap(first: Bounds, second: Bounds) -> Bounds:
    """The widest bounds that both contain."""
    low, high = max(first.low, second.low), min(first.high, second.high)
    return Bounds(low, high, first.nan and second.nan)


def contains(outer: Bounds, inner: Bounds) -> bool:
    return outer.low <= inner.low and inner.high <= outer.high and outer.nan >= inner.nan
