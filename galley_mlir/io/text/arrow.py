"""Views between Arrow and NumPy arrays. Arrow's own converters would import pandas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.storage.values import Array


def as_numpy(array: Any) -> Array:
    """An Arrow array of numbers or truth values, without nulls, in NumPy."""
    if array.type == pa.bool_():
        return as_numpy(array.cast(pa.uint8())).view(bool)
    dtype = np.dtype(str(array.type))
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_arrow(array: Array) -> Any:
    """The reverse of `as_numpy`."""
    if array.dtype == bool:
        return as_arrow(array.view(np.uint8)).cast(pa.bool_())
    buffer = pa.py_buffer(np.ascontiguousarray(array))
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [None, buffer])


def as_strings(texts: Sequence[str | bytes]) -> Any:
    """An Arrow array of the texts. A single one in UTF-8 bytes is not copied."""
    cells = [text.encode(errors="replace") if isinstance(text, str) else text for text in texts]
    offsets = pa.py_buffer(np.cumsum([0, *map(len, cells)], dtype=np.int32))
    return pa.StringArray.from_buffers(len(cells), offsets, pa.py_buffer(b"".join(cells)))


def contains(strings: Any, pattern: str) -> Array:
    """For each string, whether the regular expression matches a part of it."""
    return as_numpy(pc.match_substring_regex(strings, pattern))
