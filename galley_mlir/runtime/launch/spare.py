"""Lets one batch after another write into the same memory, whose pages are then faulted in once."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import numpy as np

from galley_mlir.storage import aligned
from galley_mlir.storage.values import Array, DType


class Spare:
    """One thread's buffer, which is lent out again once no array reads it."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)
        self._lent: Callable[[], Array | None] = lambda: None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this, `empty` may lend the buffer."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def lend(self, count: int, dtype: DType) -> Array:
        if self._lent() is not None:
            return np.empty(count, dtype)
        if len(self._bytes) < count * dtype.itemsize:
            self._bytes = np.empty(count * dtype.itemsize, np.uint8)
        # Through a memoryview, so that this array is the base of all its views and outlives them.
        array = np.frombuffer(self._bytes.data, dtype, count)
        self._lent = weakref.ref(array)
        return array


_CURRENT: ContextVar[Spare | None] = ContextVar("spare", default=None)


def empty(shape: tuple[int, ...], dtype: DType) -> Array:
    """`np.empty`, in the spare buffer if one is in use and free."""
    if (spare := _CURRENT.get()) is None:
        return aligned.allocated(math.prod(shape), dtype).reshape(shape)
    return spare.lend(math.prod(shape), dtype).reshape(shape)
