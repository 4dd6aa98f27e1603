"""Writing columns as text. Floats get the fewest digits that read back as the same number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from galley_mlir.io.text.arrow import as_arrow
from galley_mlir.storage.values import Array

_ROWS_AT_ONCE = 1 << 18


def write_rows(stream: Any, columns: Sequence[Array], delimiter: str) -> None:
    """Write a line for each row of the columns. A complex number takes two cells."""
    columns = [part for x in columns for part in ([x.real, x.imag] if x.dtype.kind == "c" else [x])]
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        arrays = [_printable(column[start : start + _ROWS_AT_ONCE]) for column in columns]
        sink = pa.BufferOutputStream()
        csv.write_csv(pa.RecordBatch.from_arrays(arrays, [""] * len(arrays)), sink, options)
        stream.write(sink.getvalue())


def _printable(column: Array) -> Any:
    if column.dtype.kind != "f":
        return as_arrow(column)
    # Readers parse doubles, so a float32 is widened first rather than rounded twice.
    text = as_arrow(column.astype(np.float64, copy=False)).cast(pa.string())
    looks_whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    with_point = pc.binary_replace_slice(text, 64, 64, ".0")  # past the end: appends
    return pc.if_else(looks_whole, with_point, text)
