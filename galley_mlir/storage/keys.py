"""Checks the keys of a gather, so that no position out of range is ever read."""

from __future__ import annotations

import numpy as np

from galley_mlir.errors import IndexingError, OutOfRangeError
from galley_mlir.storage.levels import INT64
from galley_mlir.storage.values import Array, DType

_UINT64 = np.dtype(np.uint64)


def checked_keys(keys: Array, extent: int, axis: int | None = None) -> Array:
    """The keys as int64 positions in `range(extent)`, where negative ones count from the end.

    The result may be the array itself. `axis` is the dimension that they read, for the error.
    """
    require_integers(keys.dtype)
    positions = keys.astype(INT64, copy=False)
    # Read as unsigned, a negative key is huge, so one pass clears the usual case.
    if not keys.size or np.maximum.reduce(positions.view(_UINT64), None) < extent:
        return positions
    for end in (int(keys.min()), int(keys.max())):
        if not -extent <= end < extent:
            raise out_of_range(end, extent, axis)
    return np.where(positions < 0, positions + extent, positions)


def require_integers(dtype: DType) -> None:
    if dtype.kind not in "iu":
        raise IndexingError(f"positions must be integers, not {dtype}; use .astype(int)")


def out_of_range(position: int, extent: int, axis: int | None = None) -> OutOfRangeError:
    place = "an axis" if axis is None else f"axis {axis}"
    mend = f"use one from {-extent} to {extent - 1}" if extent else "it has no entry to read"
    return OutOfRangeError(
        f"index {position} is out of bounds for {place} of extent {extent}; {mend}"
    )
