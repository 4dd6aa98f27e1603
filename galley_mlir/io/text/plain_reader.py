"""The compiled reader of a block that holds only plain numbers.

Arrow takes twice as long as SciPy's Matrix Market parser. That one is not used because it stops
silently at the first strange character of a number, reading `1.5D+02` as 1.5.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.errors import BackendError
from galley_mlir.io.text.columns import Column, Holds
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.runtime.jit.compiler import helper_address
from galley_mlir.runtime.launch.frames import address
from galley_mlir.storage.values import Array

_WHOLE = (Holds.INDEX, Holds.INTEGER, Holds.NUMBER)
_PADDING = b"\n" + bytes(8)
_NO_BYTE = 256
_TENS = np.array([10**k for k in range(20)], np.uint64)
_EXPONENTS = range(-342, 343)


def read_plain(
    block: bytes, dialect: Dialect, width: int, columns: Sequence[Column]
) -> list[Array] | None:
    """The columns, or None if the block has anything that another reader must judge."""
    marks = (dialect.delimiter or " ") + (dialect.decimal or ".")
    if marks[0] not in " \t,;|" or marks == ",,":
        return None
    if any(x.holds not in (*_WHOLE, Holds.REAL) for x in columns) or not (scan := _scanner()):
        return None
    is_real = np.ones(width, bool)
    is_real[[x.position for x in columns if x.holds in _WHOLE]] = False
    cells = np.empty((width, len(block) // (2 * width) + 1), np.int64)
    powers = _powers_of_ten()
    buffers = map(address, (is_real, _TENS, powers, cells))
    gap, point = marks.encode()
    blank = _NO_BYTE if dialect.delimiter else ord("\t")
    rows = scan(block + _PADDING, *buffers, len(block), *cells.shape, gap, blank, point)
    if rows < 0:
        return None
    return [
        cells[x.position, :rows].view(np.int64 if x.holds in _WHOLE else np.float64)
        for x in columns
    ]


@cache
def _scanner() -> Any:
    """The compiled function, or None where nothing can be compiled. Files load without it."""
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, *[ctypes.c_int64] * 10)
    try:
        return signature(helper_address("scan_numbers", "galley_scan_numbers"))
    except BackendError:
        return None


@cache
def _powers_of_ten() -> Array:
    """The low and high halves of each power's leading 128 bits, and their binary exponent."""
    rows = []
    for exponent in _EXPONENTS:
        scaled = (10 ** max(exponent, 0) << 2048) // 10 ** max(-exponent, 0)
        dropped = scaled.bit_length() - 128
        high, low = divmod(scaled >> dropped, 2**64)
        rows.append((low, high, (dropped - 2048) % 2**64))
    return np.array(rows, np.uint64).reshape(-1)
