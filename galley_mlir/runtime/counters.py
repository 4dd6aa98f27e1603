"""Running totals of the one-off work in this process, for `explain` and the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Counters:
    planning_seconds: float = 0.0
    compiling_seconds: float = 0.0
    """The time that callers waited for kernels, whether compiled or loaded."""
    logical_plans: int = 0
    physical_plans: int = 0
    plans_loaded: int = 0
    """Of either kind, from the disk cache. The two counts above leave those out."""
    kernels_compiled: int = 0
    kernels_loaded: int = 0
    """From the disk cache."""
    tapes_played: int = 0


COUNTERS = Counters()


@contextmanager
def timed(counter: str) -> Iterator[None]:
    start = time.perf_counter()
    try:
        yield
    finally:
        setattr(COUNTERS, counter, getattr(COUNTERS, counter) + time.perf_counter() - start)
