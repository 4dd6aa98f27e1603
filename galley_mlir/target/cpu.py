"""Asks the system for the sizes of the CPU's caches and vector registers, in bytes."""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import sys
from pathlib import Path

_SYSFS = Path("/sys/devices/system/cpu/cpu0/cache")
_SIZE = re.compile(r"([0-9]{1,18})([KMG]?)")


def cache_sizes() -> tuple[int, int]:
    """A core's own cache and the shared one. Zero stands for unknown."""
    if sys.platform == "darwin":
        # Apple's cores share their second level, and have no third.
        second = _sysctl("hw.perflevel0.l2cachesize") or _sysctl("hw.l2cachesize")
        sharers = _sysctl("hw.perflevel0.cpusperl2") or 1
        return second // sharers, _sysctl("hw.l3cachesize") or second
    sizes = {}
    with contextlib.suppress(OSError):
        for name in os.listdir(_SYSFS):
            with contextlib.suppress(OSError, ValueError):
                if name.startswith("index"):
                    sizes[int(_word(f"{name}/level"))] = parse_size(_word(f"{name}/size"))
    return sizes.get(2, 0), sizes.get(3, 0)


def _word(name: str) -> str:
    with open(f"{_SYSFS}/{name}", "rb", buffering=0) as file:
        return file.read().decode().strip()


def vector_bytes() -> int:
    """The width of a vector register. NumPy has asked the CPU already, on every system."""
    try:
        from numpy._core._multiarray_umath import __cpu_features__ as features
    except ImportError:
        return 16
    return 64 if features.get("AVX512F") else 32 if features.get("AVX2") else 16


def parse_size(text: str) -> int:
    """The bytes of a size as Linux writes it, or zero if it is none.

    >>> parse_size("512K"), parse_size("64"), parse_size("large")
    (524288, 64, 0)
    """
    match = _SIZE.fullmatch(text)
    return int(match[1]) << 10 * ("", "K", "M", "G").index(match[2]) if match else 0


def _sysctl(name: str) -> int:
    """A number that macOS keeps under this name, or zero."""
    value, size = ctypes.c_uint64(0), ctypes.c_size_t(8)
    ask = ctypes.CDLL(None).sysctlbyname
    failed = ask(name.encode(), ctypes.byref(value), ctypes.byref(size), None, ctypes.c_size_t(0))
    return 0 if failed else value.value
