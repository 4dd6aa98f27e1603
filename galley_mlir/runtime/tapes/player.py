"""The native function that plays tapes, and the pool of memory in which it does."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from galley_mlir.runtime.jit import compiler
from galley_mlir.runtime.launch.frames import HAS_DATA_OFFSET, address

Play: TypeAlias = Callable[[bytes, bytes, int], int]
"""Takes a tape, its arguments and the address of its memory, and gives the number of its exit."""

ALIGNMENT = 64
MOST_BYTES = 2**26
"""The most memory that a tape takes, and that the pool keeps idle."""

_LEAST_BYTES = 2**20
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_size_t)
_HELPER = "play_tape", "galley_play_tape"
_ready: list[Play] = []


def player(*, wait: bool = False) -> Play | None:
    """The function, or None while it compiles. Python gives the same results until then."""
    if not _ready and HAS_DATA_OFFSET and (wait or compiler.helper_is_ready(*_HELPER)):
        _ready.append(_SIGNATURE(compiler.helper_address(*_HELPER, alone=True)))
    return _ready[0] if _ready else None


class Arena:
    """A tape's memory: its words, and after them the buffers of its intermediates."""

    __slots__ = ("address", "bytes", "size", "words")

    def __init__(self, size: int) -> None:
        whole = np.empty(size + ALIGNMENT, np.uint8)
        self.bytes = whole[-address(whole) % ALIGNMENT :][:size]
        self.address, self.size = address(self.bytes), size
        self.words = self.bytes.data.cast("Q")


_idle: list[Arena] = []


def take_arena(size: int) -> Arena:
    """An arena of at least this size, which is the caller's until it gives it back."""
    try:
        arena = _idle.pop()
    except IndexError:
        pass
    else:
        if arena.size >= size:
            return arena
    return Arena(max(1 << (size - 1).bit_length(), _LEAST_BYTES))


def give_back(arena: Arena) -> None:
    if not _idle or sum(x.size for x in _idle) + arena.size <= MOST_BYTES:
        _idle.append(arena)
