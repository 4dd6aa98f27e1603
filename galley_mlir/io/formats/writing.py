"""Writing the text formats. Floats get the fewest digits that read back as the same number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from galley_mlir.io.formats.matrix_market import GRAPHBLAS_TYPES, VECTOR_COMMENT
from galley_mlir.io.text.cells import as_arrow
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.export import to_coords
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_ROWS_AT_ONCE = 1 << 18


def write_matrix_market(stream: Any, storage: Storage) -> None:
    """A dense tensor as an array and a sparse one as coordinates. Comments keep rank and dtype."""
    dtype, is_vector = storage.dtype, len(storage.shape) == 1
    sizes = [*storage.shape, 1][:2]
    if storage.format.is_dense:
        layout, indices, values = "array", [], dense_array(storage).reshape(-1, order="F")
    else:
        coords, values = to_coords(storage, copy=False)
        layout, indices = "coordinate", [column.astype(np.int64) + 1 for column in coords]
        indices += [np.ones(len(values), np.int8)] * is_vector
        sizes.append(len(values))
    field = {"f": "real", "c": "complex"}.get(dtype.kind, "integer")
    if dtype == np.uint64 and values.max(initial=0) >= 2**63:
        field = "unsigned-integer"
    lines = [f"%%MatrixMarket matrix {layout} {field} general"]
    if dtype.name in GRAPHBLAS_TYPES and dtype != np.int64:
        lines.append(f"%%GraphBLAS type {GRAPHBLAS_TYPES[dtype.name]}")
    lines += [VECTOR_COMMENT] * is_vector
    stream.write("\n".join([*lines, " ".join(map(str, sizes)), ""]).encode())
    parts = [values.real, values.imag] if dtype.kind == "c" else [values]
    if dtype.kind == "b":
        parts = [values.view(np.uint8)]
    write_rows(stream, [*indices, *parts], " ")


def write_coordinates(stream: Any, storage: Storage, delimiter: str, base: int) -> None:
    """One entry a line. A zero in the last corner keeps extents that the entries do not reach."""
    coords, values = to_coords(storage, copy=False)
    write_rows(stream, [*(column.astype(np.int64) + base for column in coords), values], delimiter)
    reached = [
        len(column) > 0 and int(column.max()) == size - 1
        for column, size in zip(coords, storage.shape, strict=True)
    ]
    is_edge_list = base == 0 and len(coords) == 2
    if not (any(reached) if is_edge_list else all(reached)):
        corner = [np.array([size - 1 + base]) for size in storage.shape]
        write_rows(stream, [*corner, np.zeros(1, storage.dtype)], delimiter)


def write_rows(stream: Any, columns: Sequence[Array], delimiter: str) -> None:
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        arrays = [_printable(column[start : start + _ROWS_AT_ONCE]) for column in columns]
        sink = pa.BufferOutputStream()
        csv.write_csv(pa.RecordBatch.from_arrays(arrays, [""] * len(arrays)), sink, options)
        stream.write(sink.getvalue())


def _printable(column: Array) -> Any:
    if column.dtype.kind == "b":
        return as_arrow(column.view(np.uint8)).cast(pa.bool_())
    if column.dtype.kind != "f":
        return as_arrow(column)
    # Readers parse doubles, so a float32 is widened first rather than rounded twice.
    text = as_arrow(column.astype(np.float64, copy=False)).cast(pa.string())
    looks_whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    with_point = pc.binary_replace_slice(text, 64, 64, ".0")  # past the end: appends
    return pc.if_else(looks_whole, with_point, text)
