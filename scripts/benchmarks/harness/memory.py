"""The resident memory of this process."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass
class Peak:
    growth: int = 0
    total: int = 0


def resident() -> int:
    return psutil.Process().memory_info().rss


def release_free_memory() -> None:
    """Otherwise a call would reuse what an earlier one freed, and seem to need nothing."""
    gc.collect()
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def watching_peak() -> Iterator[Peak]:
    """The peak is filled in when the block ends."""
    release_free_memory()
    peak, before = Peak(), resident()
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets Linux's high-water mark
        watch = _read_high_water_mark
    except OSError:
        watch = _sample
    with watch(peak):
        yield peak
    peak.growth = max(peak.total - before, 0)


@contextlib.contextmanager
def _read_high_water_mark(peak: Peak) -> Iterator[None]:
    yield
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    peak.total = int(kibibytes) * 1024


@contextlib.contextmanager
def _sample(peak: Peak) -> Iterator[None]:
    done = threading.Event()

    def poll() -> None:
        while not done.wait(0.005):
            peak.total = max(peak.total, resident())

    poller = threading.Thread(target=poll)
    poller.start()
    try:
        yield
    finally:
        done.set()
        poller.join()
    peak.total = max(peak.total, resident())
