"""The limits that Linux's control groups, of version 1 or 2, set on this process.

Groups nest, and each one's limit binds all that it encloses, so the least of them counts.
"""

from __future__ import annotations

import functools
import math
import os
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# The names of the files in version 2, and then in version 1. A folder has those of one version.
_CPU_QUOTAS = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
"""Above `memory.high` a process is not killed, but slowed almost to a halt."""
_MEMORY_USAGES = ("memory.current", "memory.usage_in_bytes")
_PAGE_CACHE = ("inactive_file", "active_file")  # counters in memory.stat
_UNLIMITED = 1 << 60
"""Version 1 writes "no limit" as a number above this."""


@functools.cache
def cpu_quota() -> float:
    """The cores' worth of time that this process may use, rounded up, or infinity."""
    quotas = [_numbers(folder, *names) for folder in _folders("cpu") for names in _CPU_QUOTAS]
    limited = [pair for pair in quotas if len(pair) == 2 and min(pair) > 0]
    return min((math.ceil(time / period) for time, period in limited), default=math.inf)


def memory_room() -> float:
    """The bytes that this process may still take, or infinity."""
    return min(map(_room, _memory_folders()), default=math.inf)


@functools.cache
def _memory_folders() -> list[Path]:
    return [folder for folder in _folders("memory") if _room(folder) < math.inf]


def _room(folder: Path) -> float:
    """The limit less the usage. The page cache counts as free, since the kernel gives it back."""
    limits = [x for name in _MEMORY_LIMITS for x in _numbers(folder, name) if x < _UNLIMITED]
    if not limits:
        return math.inf
    usage = sum(x for name in _MEMORY_USAGES for x in _numbers(folder, name))
    words = _text(folder / "memory.stat").split()
    counters = dict(zip(words[::2], words[1::2], strict=False))
    # Only version 1 has totals, and there the plain counters leave out the groups within.
    cache = (counters.get(f"total_{x}", counters.get(x, 0)) for x in _PAGE_CACHE)
    return min(limits) - usage + sum(map(int, cache))


def _folders(controller: str) -> list[Path]:
    """The folders of this process's group, and of each that encloses it, for one controller."""
    folders = [_MOUNT, _MOUNT / controller]
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            folders += _nested(_MOUNT, path)
        elif controller in controllers.split(","):
            folders += _nested(_MOUNT / controllers, path) or _nested(_MOUNT / controller, path)
    return list(dict.fromkeys(folders))


def _nested(top: Path, path: str) -> list[Path]:
    """From `top` down to the group. A container may have only the end of the path mounted."""
    parts = [part for part in path.split("/") if part]
    for start in range(len(parts) + 1):
        if os.path.isdir(top.joinpath(*parts[start:])):
            return [top.joinpath(*parts[start:end]) for end in range(start, len(parts) + 1)]
    return []


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in the files, or none if any word is something else, such as "max"."""
    try:
        return [int(word) for name in names for word in _text(folder / name).split()]
    except ValueError:
        return []


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
