"""The calling convention: a kernel takes one frame of 8-byte words. See `pack_arguments`."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from galley_mlir.ir.operator import Scalar
from galley_mlir.storage.storage import Storage

_POINTER_AT = ctypes.c_size_t.from_address
_WORD_AT = (ctypes.c_char * 8).from_address
DATA_OFFSET = object.__basicsize__
NO_LEVEL = bytes(16)


def address(array: np.ndarray[Any, Any]) -> int:
    """`PyArray_DATA`, the first field of an array. `array.ctypes.data` takes ten times as long."""
    return _POINTER_AT(id(array) + DATA_OFFSET).value


def address_word(array: np.ndarray[Any, Any]) -> bytes:
    return _WORD_AT(id(array) + DATA_OFFSET).raw


_probe = np.empty(1)
HAS_DATA_OFFSET = address(_probe) == _probe.ctypes.data
if not HAS_DATA_OFFSET:

    def address(array: np.ndarray[Any, Any]) -> int:
        return array.ctypes.data

    def address_word(array: np.ndarray[Any, Any]) -> bytes:
        return struct.pack("Q", array.ctypes.data)


def operand_words(storage: Storage) -> bytes:
    """The addresses of a tensor's values, then of each level's positions and coordinates."""
    words = address_word(storage.values)
    for _, positions, coordinates in storage.levels:
        if positions is None:
            words += NO_LEVEL
        else:
            words += address_word(positions) + address_word(coordinates)
    storage.words = words
    return words


def constant_words(constants: Sequence[Scalar]) -> bytes:
    """Two words for each constant: its real part, and its imaginary part or nothing."""
    parts = [
        part
        for value in constants
        for part in ((value.real, value.imag) if value.dtype.kind == "c" else (value, value))
    ]
    return b"".join(part.tobytes().ljust(8, b"\0") for part in parts)
