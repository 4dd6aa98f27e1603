"""The coarse description of a tensor that cached plans are keyed by."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from galley_mlir.ir.formats import Format
from galley_mlir.ir.operator import DType
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype

FULL = -1
"""The size class of a tensor stored dense in which too many entries are set for sparsity to pay."""

FULL_DENSITY = 0.25


@dataclass(frozen=True, eq=False, slots=True)
class Traits:
    """All that a physical plan's correctness may rest on, and a rough size.

    The runtime interns them, so that they compare and hash by identity.
    """

    shape: tuple[int, ...]
    dtype: DType
    fill: bytes
    format: Format
    given_sparse: bool
    """Whether a stored zero may stand for an unstored one."""
    persistent: bool
    """Whether the tensor outlives the call, so that converting it pays off later."""
    size_class: int
    index_width: int = 32
    ones: bool = False
    singletons: tuple[int, ...] = ()
    """The levels in which every parent has exactly one child."""
    skew: tuple[int, ...] = ()
    finite: bool = False
    """Whether it is known to hold no NaN or infinity, so that a zero times it needs no test."""


def size_class(entries: int) -> int:
    """Counts within a factor of two share a class. So do small ones, which all take no time."""
    return max(entries.bit_length(), 6)


def coarsen(bounds: Bounds, dtype: DType) -> Bounds:
    """Wider bounds that many tensors share. They keep sign, finiteness, NaN and a zero end."""
    if dtype.kind in "fc":
        largest = float(np.finfo(dtype).max)
        limits = Bounds(-largest, largest, True)
    else:
        limits = bounds_of_dtype(dtype)

    def outward(end: float, upward: bool) -> float:
        if end == 0 or math.isinf(end):
            return end
        exponent = math.floor(math.log2(abs(end)) / 4) * 4
        power = 2**exponent if dtype.kind in "biu" else math.ldexp(1.0, max(exponent, -1074))
        if power > abs(end):
            power = abs(end)
        elif upward == (end > 0) and power < abs(end):
            power = max(power * 16, abs(end))
        if dtype.kind in "fc" and power < float(np.finfo(dtype).tiny):
            return end
        return min(max(power if end > 0 else -power, limits.low), limits.high)

    return Bounds(outward(bounds.low, False), outward(bounds.high, True), bounds.nan)
