"""Workers that wait in native code, so that a launch in slices is one call with no Python in it.

The *pool* is the number of workers, then a *desk* for each, at which callers offer it a job. Their
code is in `galley_passes.native.share_slices`.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import struct
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TypeAlias

from galley_mlir.runtime.jit.compiler import helper_address, helper_is_ready
from galley_mlir.runtime.launch.slices import MOST_THREADS

Columns: TypeAlias = Mapping[int, Sequence[int]]
"""For some of a frame's slots, by their places: the value for each slice, or for each thread."""

_HELPER = "share_slices"
_DESK_BYTES, _MUTEX_AT, _CONDITION_AT = 256, 64, 128

_libc = ctypes.PyDLL(None)
_libc.calloc.restype = ctypes.c_void_p
_POOL: int = _libc.calloc(MOST_THREADS, _DESK_BYTES)  # never freed: workers outlive the interpreter
_hired = ctypes.c_int64.from_address(_POOL)
_hiring = threading.Lock()


def _forget_workers() -> None:
    global _hiring
    _hired.value, _hiring = 0, threading.Lock()


os.register_at_fork(after_in_child=_forget_workers)


def are_waiting(threads: int) -> bool:
    """Whether `sharer` is compiled, which starts if it is not. If so, there are workers enough."""
    if _hired.value >= threads - 1:
        return True
    if not helper_is_ready(_HELPER):
        return False
    serve = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(helper_address(_HELPER, "galley_serve"))
    with _hiring, contextlib.suppress(RuntimeError):  # with no new thread, callers do its work
        while _hired.value < threads - 1:
            _hire(serve)
    return True


def _hire(serve: Callable[[int], None]) -> None:
    desk = _POOL + (_hired.value + 1) * _DESK_BYTES
    ctypes.memset(desk, 0, _DESK_BYTES)
    _libc.pthread_mutex_init(ctypes.c_void_p(desk + _MUTEX_AT), None)
    _libc.pthread_cond_init(ctypes.c_void_p(desk + _CONDITION_AT), None)
    _hired.value += 1  # first, so that no interrupt leaves two workers at one desk
    threading.Thread(target=serve, args=(desk,), name="galley-worker", daemon=True).start()


def sharer_address() -> int:
    return helper_address(_HELPER, "galley_share")


@cache
def sharer() -> Callable[[bytes], int]:
    """The function that runs a job, with the signature of a kernel. It never changes the job."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(sharer_address())


def job(
    kernel: int,
    words: tuple[int, int],
    counts: tuple[int, int, int],
    by_slice: Columns,
    by_thread: Columns,
    returns: int = 0,
) -> tuple[bytes, bytes]:
    """What goes before and after a kernel's frame to make a job: one call for each slice.

    `words` has how many of the frame's words come before its slots, and how many slots there are.
    `counts` has the threads, the tasks and the slices. Task `t` is the slices `t`, `t + tasks` and
    so on, which one thread runs in that order. What they return goes to the words at the address
    `returns`, if there is one.
    """
    first, slots = words
    header = (kernel, _POOL, *counts, returns, first + slots, len(by_slice), len(by_thread))
    tables: list[int] = []
    for columns in (by_slice, by_thread):
        for slot, values in columns.items():
            tables.append(first + slot % slots)
            tables += values
    return _pack(header), _pack(tables)


def _pack(words: Sequence[int]) -> bytes:
    return struct.pack(f"{len(words)}q", *words)
