"""Cuts a kernel's outermost loop into slices, and runs them over threads.

Where the cuts lie depends on the plan and the data, never on timing, so results keep their bits.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any

import numpy as np

from galley_mlir.ir.kernel import OperandForm
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch import costs
from galley_mlir.storage.storage import Storage

_SLICES_PER_THREAD = 16
_MOST_SLICES = 4096
MOST_THREADS = 256


def thread_count(query: PhysicalQuery, threads: int) -> int:
    """How many of the allowed threads the query has work for."""
    worthwhile = int(min(query.cost / costs.THREAD, MOST_THREADS)) * query.form.is_divisible
    return max(min(threads, worthwhile, query.loops[0].extent), 1)


def slice_count(query: PhysicalQuery, threads: int) -> int:
    """Into how many slices to cut the outermost loop."""
    if not query.form.is_divisible:
        return 1
    count = min(query.cost / costs.SLICE, _MOST_SLICES)
    if threads > 1:
        to_share = min(threads * _SLICES_PER_THREAD, query.cost / costs.LEAST_SLICE)
        count = max(count, to_share, threads)
    return max(min(int(count), query.loops[0].extent), 1)


def leader(forms: Sequence[OperandForm], operands: Sequence[Storage]) -> Storage | None:
    """The largest sparse operand whose first level the outermost loop goes through, if any."""
    found, most = None, 0
    for form, storage in zip(forms, operands, strict=True):
        if len(storage.values) > most and form.loops[0] == 0 and not form.is_dense:
            found, most = storage, len(storage.values)
    return found


def cut(extent: int, count: int, leader: Storage | None) -> list[int]:
    """`count + 1` rising coordinates, between which the leader's entries are shared evenly."""
    if leader is None:
        return even_cuts(extent, count)
    first, *rest = leader.levels
    if rest and rest[0].positions is not None:
        positions = rest[0].positions
        shares = even_cuts(positions.item(-1), count)[1:-1]
        inner = positions.searchsorted(np.array(shares, positions.dtype))
    elif first.coordinates is not None:
        inner = np.arange(1, count) * len(first.coordinates) // count
    else:
        return even_cuts(extent, count)
    if first.coordinates is not None:
        inner = first.coordinates[np.minimum(inner, len(first.coordinates) - 1)]
    return [0, *inner.tolist(), extent]


def even_cuts(extent: int, count: int) -> list[int]:
    return [extent * part // count for part in range(count + 1)]


class Crew:
    """The threads of one kernel call. Kernels poll `flag`, and end early once it is set.

    A crew that runs inside another's work, as a batch's kernel does, is cancelled with it.
    """

    def __init__(self) -> None:
        self.flag = ctypes.c_uint8(0)
        self.inner: set[Crew] = set()

    def cancel(self) -> None:
        self.flag.value = 1
        for crew in self.inner.copy():
            crew.cancel()

    def tasks(self, numbers: Iterator[int]) -> Iterator[int]:
        """The numbers until the crew is cancelled. Several threads may draw from one iterator."""
        for number in numbers:
            if self.flag.value:
                return
            yield number

    def run(self, work: Callable[[int], None], threads: int, *, long: bool) -> None:
        """Call `work(0)` to `work(threads - 1)` at once, and return when all have."""
        outer = _ENCLOSING.get()
        if outer is None:
            return self._run(work, threads, long)
        outer.inner.add(self)
        try:
            if not outer.flag.value:
                self._run(work, threads, long)
        finally:
            outer.inner.discard(self)
        if outer.flag.value:
            raise CancelledError  # the result is incomplete

    def enclosing(self, work: Callable[[int], None]) -> Callable[[int], None]:
        """Wrap work that launches kernels of its own, so that they are cancelled with this crew."""

        def enclosed(worker: int) -> None:
            token = _ENCLOSING.set(self)
            try:
                with contextlib.suppress(CancelledError):
                    work(worker)
            finally:
                _ENCLOSING.reset(token)

        return enclosed

    def _run(self, work: Callable[[int], None], threads: int, long: bool) -> None:
        here = 0 if long and threading.current_thread() is threading.main_thread() else 1
        futures: list[Future[None]] = []
        try:
            for worker in range(here, threads):
                try:
                    futures.append(_pool().submit(work, worker))
                except RuntimeError:  # the interpreter is shutting down
                    work(worker)
            if here:
                work(0)
            for future in futures:
                future.result()
        except BaseException:
            self.cancel()
            wait(futures)
            raise


_ENCLOSING: ContextVar[Crew | None] = ContextVar("crew", default=None)
_pools: list[ThreadPoolExecutor] = []
os.register_at_fork(after_in_child=_pools.clear)


def _pool() -> Any:
    if not _pools:
        _pools.append(ThreadPoolExecutor(MOST_THREADS, "galley-kernel"))
    return _pools[0]
