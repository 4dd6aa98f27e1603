"""Moves many values into a kept order with compiled code, which `storage` cannot call."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.runtime.jit.compiler import helper_address, helper_is_ready
from galley_mlir.runtime.launch.frames import address
from galley_mlir.storage.levels import INT32
from galley_mlir.storage.values import Array

WORTH_COMPILING = 2**16
"""From so many values, NumPy moves them only until the loop has been compiled."""


@cache
def _native(symbol: str) -> Any:
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)
    return signature(helper_address("move_values", symbol, alone=True))


def move_values(values: Array, order: Array) -> Array:
    """`values[order]`, for an order that is contiguous and in range."""
    symbol = f"galley_move_values_{8 * values.itemsize}"
    is_plain = order.dtype == INT32 and values.itemsize in (4, 8) and values.flags.c_contiguous
    if not (is_plain and len(order) >= WORTH_COMPILING and helper_is_ready("move_values", symbol)):
        return values.take(order)
    moved = np.empty(len(order), values.dtype)
    _native(symbol)(address(order), address(values), address(moved), len(order))
    return moved
