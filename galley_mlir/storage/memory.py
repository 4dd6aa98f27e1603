"""How much memory this process may still take."""

from __future__ import annotations

import contextlib
import math
import numbers
import re
import resource

from galley_mlir.errors import MemoryLimitError, ProgramError
from galley_mlir.target import cgroups

SMALL_ALLOCATION = 32 << 20
"""Requests below this many bytes are granted unchecked: asking the system would cost more."""

_NO_LIMIT = 1 << 60
_SIZE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e\d+)?) *(?:([kmgt])(i)?)?b?")


def available_memory() -> int:
    """Free bytes: the least that the machine, any enclosing cgroup and `ulimit -v` allow."""
    rooms = [_machine_room(), cgroups.memory_room()]
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        import psutil

        rooms.append(limit - psutil.Process().memory_info().vms)
    return max(0, int(min(rooms)))


def _machine_room() -> int:
    """The machine's free bytes. /proc comes first, as importing psutil is slow."""
    with contextlib.suppress(OSError), open("/proc/meminfo", "rb") as file:
        if match := re.search(rb"MemAvailable: *(\d+) kB", file.read()):
            return int(match[1]) * 1024
    import psutil

    return int(psutil.virtual_memory().available)


def require_memory(size: int, purpose: str, mend: str = "Use a sparse format.") -> None:
    """Raise `MemoryLimitError` unless `size` bytes can be allocated."""
    if size < SMALL_ALLOCATION:
        return
    available = available_memory()
    if size > available:
        raise MemoryLimitError(
            f"{purpose} needs {describe_bytes(size)}, "
            f"but only {describe_bytes(available)} is available. {mend}"
        )


def describe_bytes(size: int) -> str:
    """A size in decimal units, such as `1.5 GB`."""
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB", "EB")):
        if size < 999.5 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"over 10^{len(str(int(size))) - 1} bytes"


def parse_bytes(limit: object) -> int:
    """A `memory_limit`: a number of bytes, or a size such as `"2GB"` or `"512 MiB"`."""
    size = math.nan
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit.strip().lower())):
        number, prefix, is_binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = float(number) * (1024 if is_binary else 1000) ** power
    elif isinstance(limit, numbers.Real) and not isinstance(limit, bool):
        size = float(limit) if limit < _NO_LIMIT or limit != limit else _NO_LIMIT
    if not size >= 1:
        raise ProgramError(
            f"memory_limit must be a positive number of bytes or a size like '2GB', not {limit!r}."
        )
    return int(min(size, _NO_LIMIT))
