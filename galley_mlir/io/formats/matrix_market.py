"""Matrix Market files: every layout, field and symmetry, and the `vector` extension."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any

import numpy as np

from galley_mlir.io.checks.ids import rebase
from galley_mlir.io.formats.entries import from_entries
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import Line, TextFile, shown
from galley_mlir.io.text.columns import Column, Holds
from galley_mlir.io.text.comments import Comments
from galley_mlir.io.text.dialect import sample_of, sniff
from galley_mlir.io.text.table import Table
from galley_mlir.io.text.writing import write_rows
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.export import to_coords
from galley_mlir.storage.levels import INT64_MAX
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_VECTOR_COMMENT = "% a vector, written as one column"
_GRAPHBLAS_TYPES = {
    "bool": "bool",
    "float32": "float",
    "complex64": "float complex",
    **{f"{sign}int{bits}": f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
"""How the `%%GraphBLAS type` comment names the dtypes that a field alone does not tell."""

_FIELD_DTYPES = {
    "real": "float64",
    "double": "float64",
    "complex": "complex128",
    "integer": "int64",
    "unsigned-integer": "uint64",
    "pattern": "float64",
}
_BANNER_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_FIELD_DTYPES),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_BANNER = re.compile(r'"?%%?\s*MatrixMarket\b(.*)', re.IGNORECASE)
_LINES_BEFORE_BANNER = 10


class _MarketHeader:
    """What the banner, the comments and the line of sizes declare, read from the file."""

    def __init__(self, file: TextFile, options: TextOptions) -> None:
        banner, (object_, layout, self.field, self.symmetry) = _read_banner(file)
        sample = sample_of(file.lines(banner.number + 1), Comments())
        if not sample:
            raise file.fault("the file ends before the line of sizes.", banner.number)
        self.is_array, self.size_line = layout == "array", sample[0].number
        self._read_sizes(file, sample[0], 2 if object_ == "matrix" else 1, options.delimiter)
        above = itertools.takewhile(lambda line: line.number < self.size_line, file.lines())
        comments = [line.text for line in itertools.islice(above, 2 * _LINES_BEFORE_BANNER)]
        is_column = self.shape[1:] == (1,) and self.symmetry == "general"
        self.is_column_vector = is_column and _VECTOR_COMMENT in comments
        self.dtype = _declared_dtype(self.field, comments)
        has_one_field, delimiter = self.is_array and self.field != "complex", options.delimiter
        if has_one_field and delimiter is None and not sample[-1].text.endswith((",", ";")):
            delimiter = " "  # a comma here is a decimal mark
        self.dialect = sniff(sample[1:], delimiter, options.decimal, Comments())

    def _read_sizes(self, file: TextFile, line: Line, rank: int, delimiter: str | None) -> None:
        """Set the shape, and the `count` of entries that must follow."""
        wanted = ["rows", "columns"][:rank] + ["entries"] * (not self.is_array)
        cells = sniff([line], delimiter, None, Comments()).cells(line)
        sizes = [int(cell) for cell in cells if re.fullmatch(r"\+?\d{1,19}", cell)]
        if not len(sizes) == len(cells) == len(wanted) or max(sizes) > INT64_MAX:
            cause = f"expected the numbers of {', '.join(wanted)}, found {shown(line.text)}."
            raise file.fault(cause, line.number)
        self.shape: tuple[int, ...] = tuple(sizes[:rank])
        self.count = math.prod(self.shape) if self.is_array else sizes[-1]
        if self.symmetry != "general":
            rows, columns = self.shape
            if rows != columns:
                cause = f"a {self.symmetry} matrix must be square, not {rows} x {columns}."
                raise file.fault(cause, line.number)
            if self.is_array:
                self.count = rows * (rows + (-1 if self.symmetry == "skew-symmetric" else 1)) // 2


def read_matrix_market(file: TextFile, options: TextOptions) -> tuple[Storage, np.dtype]:
    """The matrix in the widest dtype of its field, and the dtype that the file declares."""
    header = _MarketHeader(file, options)
    rank = 0 if header.is_array else len(header.shape)
    roles = ("row", "column") if rank == 2 else ("index",) * rank
    columns = [Column(position, Holds.INDEX, role) for position, role in enumerate(roles)]
    holds = Holds.REAL
    if header.field.endswith("integer"):
        holds = Holds.UNSIGNED if header.dtype == np.uint64 else Holds.INTEGER
    parts = {"pattern": 0, "complex": 2}.get(header.field, 1)
    columns += [Column(rank + part, holds, "value") for part in range(parts)]
    advice = f" The banner declares {header.field} values."
    table = Table(file, header.size_line + 1, header.dialect, len(columns), columns, advice)
    arrays = table.read()
    count = len(arrays[0])
    declared = f"line {header.size_line} declares {header.count}"
    if count > header.count:
        raise table.fault(f"this is entry {header.count + 1}, but {declared}.", header.count)
    if count < header.count:
        cause = f"the file ends after {count} entries, but {declared}. It may be cut short."
        raise table.fault(cause, count - 1) if count else file.fault(cause, header.size_line)
    values = _values(arrays[rank:], count)
    if header.is_array:
        return _dense(header, values, file), header.dtype
    coords = arrays[:rank]
    rebase(table, coords, 1, header.shape)
    if header.is_column_vector:
        return from_entries(header.shape[:1], coords[:1], values), header.dtype
    if header.symmetry != "general":
        rows, columns_ = coords
        off = (rows != columns_).nonzero()[0]
        coords = [np.concatenate([rows, columns_[off]]), np.concatenate([columns_, rows[off]])]
        values = np.concatenate([values, _mirrored(values[off], header.symmetry)])
    return from_entries(header.shape, coords, values), header.dtype


def write_matrix_market(stream: Any, storage: Storage) -> None:
    """Write a dense tensor as an array, a sparse one as entries. Comments keep rank and dtype."""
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
    if dtype.name in _GRAPHBLAS_TYPES and dtype != np.int64:
        lines.append(f"%%GraphBLAS type {_GRAPHBLAS_TYPES[dtype.name]}")
    lines += [_VECTOR_COMMENT] * is_vector
    stream.write("\n".join([*lines, " ".join(map(str, sizes)), ""]).encode())
    write_rows(stream, [*indices, values.view(np.uint8) if dtype.kind == "b" else values], " ")


def _read_banner(file: TextFile) -> tuple[Line, list[str]]:
    """The `%%MatrixMarket` line, and its four words."""
    head = itertools.islice(file.lines(), _LINES_BEFORE_BANNER)
    banner = next((line for line in head if _BANNER.match(line.text)), None)
    example = "'%%MatrixMarket matrix coordinate real general'"
    if banner is None:
        first = next(file.lines(), Line(1, ""))
        cause = f"expected a banner such as {example}, found {shown(first.text)}."
        raise file.fault(cause, first.number)
    words = re.findall(r'[^\s,;"]+', _BANNER.sub(r"\1", banner.text).lower())
    if len(words) != len(_BANNER_WORDS):
        raise file.fault(f"the banner needs four words, as in {example}.", banner.number)
    for word, (role, choices) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in choices:
            cause = f"the {role} {shown(word)} is not one of {', '.join(choices)}."
            raise file.fault(cause, banner.number)
    object_, layout, field, symmetry = words
    for is_wrong, cause in (
        (object_ == "vector" and symmetry != "general", f"a vector cannot be {symmetry}."),
        (layout == "array" and field == "pattern", "an array needs values, not a pattern."),
        (field == "unsigned-integer" and "skew" in symmetry, f"{field} cannot be {symmetry}."),
    ):
        if is_wrong:
            raise file.fault(cause, banner.number)
    return banner, words


def _declared_dtype(field: str, comments: list[str]) -> np.dtype:
    """The field's dtype, or the one of the same kind that a GraphBLAS comment names."""
    widest = np.dtype(_FIELD_DTYPES[field])
    kinds = {"integer": "biu", "pattern": "biuf"}.get(field, widest.kind)
    for name, spelling in _GRAPHBLAS_TYPES.items():
        if f"%%GraphBLAS type {spelling}" in comments and np.dtype(name).kind in kinds:
            return np.dtype(name)
    return widest


def _values(parts: list[Array], count: int) -> Array:
    if len(parts) == 2:
        return np.stack(parts, axis=1).view(np.complex128).reshape(-1)
    return parts[0] if parts else np.ones(count)


def _mirrored(values: Array, symmetry: str) -> Array:
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _dense(header: _MarketHeader, values: Array, file: TextFile) -> Storage:
    """The storage of an array's values, listed by columns; under a symmetry, the lower triangle."""
    shape = header.shape[:1] if header.is_column_vector else header.shape
    if header.symmetry == "general":
        if max(shape) * values.itemsize > INT64_MAX:
            raise file.fault(f"no array has the shape {shape}.", header.size_line)
        return dense_storage(values.reshape(shape, order="F"))
    upper = ~np.tri(shape[0], k=0 if header.symmetry == "skew-symmetric" else -1, dtype=bool)
    array = np.zeros(shape, values.dtype)
    array[upper] = _mirrored(values, header.symmetry)
    array.T[upper] = values
    return dense_storage(array)
