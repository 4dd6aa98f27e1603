"""Traits: a description of a tensor that is coarse enough for many to share a cached plan."""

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
"""The share of its entries above which such a tensor is `FULL`."""


@dataclass(frozen=True, eq=False, slots=True)
class Traits:
    """The facts about a tensor that a physical plan may rely on, and its rough size.

    The runtime measures and interns them, so that they compare and hash by identity. A field with
    a default keeps it where finding out would not pay.
    """

    shape: tuple[int, ...]
    dtype: DType
    fill: bytes
    """The bits of the fill value. Empty for a scalar, whose value is no trait."""
    format: Format
    given_sparse: bool
    """Whether its data came sparse, so that even a stored zero must annihilate NaN."""
    persistent: bool
    """Whether the tensor outlives the call, so that converting it pays off later."""
    size_class: int
    index_width: int = 32
    """The bits of a stored position or coordinate."""
    ones: bool = False
    """Whether every stored value is 1, so that a kernel need not read them."""
    singletons: tuple[int, ...] = ()
    """The levels in which every parent has exactly one child."""
    skew: tuple[int, ...] = ()
    """For each dimension, the size class of the most entries at one coordinate."""
    finite: bool = False
    """Whether it is known to hold no NaN or infinity, so that a zero times it needs no test."""
    borrows_levels: bool = False
    """Whether it has the levels of a tensor that lasts, so that transposing only moves values."""


def size_class(entries: int) -> int:
    """The bit length of a count. Counts below 64 all take no time, and share one class."""
    return max(entries.bit_length(), 6)


def dense_size_class(entries: int, shape: tuple[int, ...], persistent: bool) -> int:
    """The size class of a dense tensor that is not full.

    A vector that does not last has only two, since its entries come and go from step to step, and
    any plan takes time for its whole extent.

    >>> [dense_size_class(entries, (40_000,), False) for entries in (0, 1023, 1024, 10_000)]
    [10, 10, 14, 14]
    """
    if persistent or len(shape) > 1:
        return size_class(entries)
    few, some = _vector_classes(shape[0])
    return few if size_class(entries) <= few else some


def entries_in(traits: Traits) -> tuple[int, int]:
    """The fewest and the most entries in a size class other than `FULL`."""
    own = below = traits.size_class
    if traits.format.is_dense and len(traits.shape) == 1 and not traits.persistent:
        few, _ = _vector_classes(traits.shape[0])
        below = few + 1 if own > few else size_class(0)
    return 0 if below == size_class(0) else 2 ** (below - 1), 2**own - 1


def _vector_classes(extent: int) -> tuple[int, int]:
    most = int(FULL_DENSITY * extent)
    return size_class(most // 16), size_class(most)


def coarsen(bounds: Bounds, dtype: DType) -> Bounds:
    """Round bounds outward to powers of 16, so that many tensors share them, and so a plan.

    They keep their signs, their finiteness, NaN and an end at zero.

    >>> coarsen(Bounds(0.3, 20.0, False), np.dtype(float))
    Bounds(low=0.0625, high=256.0, nan=False)
    """
    if dtype.kind in "fc":
        largest = float(np.finfo(dtype).max)
        limits = Bounds(-largest, largest, True)
    else:
        limits = bounds_of_dtype(dtype)

    def outward(end: float, upward: bool) -> float:
        if end == 0 or math.isinf(end):
            return end
        exponent = min(math.floor(math.log2(abs(end)) / 4) * 4, 1020)
        power = 2**exponent if dtype.kind in "biu" else math.ldexp(1.0, max(exponent, -1074))
        if power > abs(end):
            power = abs(end)
        elif upward == (end > 0) and power < abs(end):
            power = max(power * 16, abs(end))
        if dtype.kind in "fc" and power < float(np.finfo(dtype).tiny):
            return end
        return min(max(power if end > 0 else -power, limits.low), limits.high)

    return Bounds(outward(bounds.low, False), outward(bounds.high, True), bounds.nan)
