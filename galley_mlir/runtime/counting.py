"""Counts the coordinates of a large tensor with compiled code, which `storage` cannot call."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.runtime.jit.compiler import helper_address, helper_is_ready
from galley_mlir.runtime.launch.frames import address
from galley_mlir.storage.levels import INT32
from galley_mlir.storage.measure import count_with_numpy
from galley_mlir.storage.values import Array

_HELPER = "count_coordinates", "galley_count_coordinates"
_WORTH_COMPILING = 2**19
"""From so many coordinates, NumPy counts them only until the loop has been compiled."""


@cache
def _native() -> Any:
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)
    return signature(helper_address(*_HELPER, alone=True))


def count_coordinates(coordinates: Array, size: int) -> Array:
    """How often each number in `range(size)` occurs among valid coordinates."""
    is_plain = coordinates.dtype == INT32 and coordinates.flags.c_contiguous
    is_large = _WORTH_COMPILING <= len(coordinates) < 2**31
    if not (is_plain and is_large and helper_is_ready(*_HELPER)):
        return count_with_numpy(coordinates, size)
    counts = np.zeros(size, INT32)
    _native()(address(coordinates), address(counts), len(coordinates))
    return counts
