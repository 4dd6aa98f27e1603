"""Validates large SciPy matrices with compiled code, since a raw input is checked at every call."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

from galley_mlir.runtime.jit.compiler import helper_address, helper_is_ready
from galley_mlir.runtime.launch.frames import address
from galley_mlir.storage.validate import check_compressed_with_numpy
from galley_mlir.storage.values import Array

_WORTH_COMPILING = 2_000_000
"""Once NumPy has checked this many entries, or the like in overhead, the compile pays off."""

_WORTH_WAITING = 20
"""NumPy goes on while the check compiles, until it has checked so many times as much."""

_CALL_OVERHEAD = 10_000
_checked = 0


@cache
def _native(symbol: str) -> Any:
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 4)
    return signature(helper_address("check_compressed", symbol, alone=True))


def check_compressed(positions: Array, coordinates: Array, size: int) -> int:
    """The `Checker` to give `as_storage`: NumPy's at first, and compiled code once that pays."""
    global _checked
    symbol = f"galley_check_compressed{positions.itemsize * 8}"
    if _checked < _WORTH_COMPILING or (
        _checked < _WORTH_WAITING * _WORTH_COMPILING
        and not helper_is_ready("check_compressed", symbol)
    ):
        _checked += len(coordinates) + _CALL_OVERHEAD
        return check_compressed_with_numpy(positions, coordinates, size)
    check = _native(symbol)
    return int(check(address(positions), address(coordinates), len(positions) - 1, size))
