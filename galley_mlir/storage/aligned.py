"""Large arrays that start on a cache line.

NumPy promises 16 bytes. From there, a row of 16 doubles lies in three lines and not two, and some
of its vectors straddle them, which slows a kernel that picks rows.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from galley_mlir.storage.values import Array, DType

LEAST_BYTES = 2**16
"""A smaller array is quicker to read as it lies than to align."""

_CACHE_LINE = 64
_LARGEST_REUSED = 31 * 2**20
"""Just under the size from which glibc maps every block afresh."""


def allocated(
    count: int, dtype: DType, allocate: Callable[[int, DType], Array] = np.empty
) -> Array:
    """What `allocate` gives, or if that is large, a view of a slightly longer array."""
    item = dtype.itemsize
    if count * item < LEAST_BYTES:
        return allocate(count, dtype)
    _reuse_freed_pages()
    room = allocate(count + _CACHE_LINE // item, dtype)
    first = -room.ctypes.data % _CACHE_LINE // item
    return room[first : first + count]


def flat_copy(array: Array) -> Array:
    """`array.flatten()`, on a cache line if it is large."""
    if array.nbytes < LEAST_BYTES:
        return array.flatten()
    values = allocated(array.size, array.dtype)
    values.reshape(array.shape)[...] = array
    return values


@cache
def _reuse_freed_pages() -> None:
    """Free one large block that was never touched, so that results stop faulting their pages in.

    glibc gives free memory back to the system beyond twice the largest block freed so far. A step
    with a few results of one size passes that each time. Limits that the user has set still hold.
    """
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGEST_REUSED))))
