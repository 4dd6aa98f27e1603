"""Counts a call's allocations against its memory limit."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from galley_mlir.errors import MemoryLimitError, without_made_up_names
from galley_mlir.storage.memory import available_memory, describe_bytes
from galley_mlir.storage.storage import Storage

UNCHECKED_BYTES = 2**24
"""With no limit given, the system is asked only about allocations above this size."""


def tensor_called(name: str) -> str:
    return f"The tensor {name}"


class Budget:
    """The memory of one call. It tallies live tensors only under a limit, or when asked to."""

    def __init__(self, limit: int | None, *, tally: bool = False) -> None:
        self.limit = limit
        self.tallies = tally or limit is not None
        self.used = 0
        self.peak = 0

    def room(self, wanted: float = math.inf) -> float:
        """The bytes left, which is exact unless it is at least `wanted`."""
        left = math.inf if self.limit is None else self.limit - self.used
        return min(left, available_memory() * 0.9 if wanted > UNCHECKED_BYTES else UNCHECKED_BYTES)

    def require(self, size: float, what: str) -> None:
        """Call before allocating `size` bytes, on top of what is held."""
        if self.tallies or size > UNCHECKED_BYTES:
            room = self.room(size)
            if size > room:
                raise self.refusal(what, describe_bytes(int(size)), room)
            self.peak = max(self.peak, self.used + int(size))

    def refusal(self, what: str, size: str, room: float) -> MemoryLimitError:
        left = describe_bytes(max(int(room), 0))
        if self.limit is None or room < self.limit - self.used:
            cause, mend = f"only {left} of memory is available", "Use a machine with more memory"
        else:
            cause = f"the memory_limit of {describe_bytes(self.limit)} leaves {left}"
            mend = "Raise memory_limit"
        error = MemoryLimitError(
            f"{without_made_up_names(what)} needs {size}, but {cause}. {mend}, or aggregate or "
            "mask it in the program."
        )
        error._subject = what
        return error

    def hold(self, storage: Storage) -> Storage:
        """Count a tensor until it is freed."""
        if self.tallies:
            size = storage.nbytes
            self.used += size
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self._release, size).atexit = False
        return storage

    def admit(self, storage: Storage, name: str, sources: Iterable[Any]) -> None:
        """Count a tensor that is already made, unless it is a view of a source or is elsewhere."""
        if self.limit is not None and type(storage) is Storage:
            local = (source for source in sources if type(source) is Storage)
            if not any(np.may_share_memory(storage.values, source.values) for source in local):
                self.require(storage.nbytes, tensor_called(name))
                self.hold(storage)

    def _release(self, size: int) -> None:
        self.used -= size


UNLIMITED = Budget(None)
"""Shared by every call that has no limit: it keeps no state."""
