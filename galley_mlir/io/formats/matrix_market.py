"""Reading Matrix Market files: every layout, field and symmetry, and the `vector` extension."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from galley_mlir.io.formats.entries import from_entries, rebase
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import Line, Text
from galley_mlir.io.text.cells import Column, Holds, shown
from galley_mlir.io.text.comments import Comments
from galley_mlir.io.text.dialect import Dialect, sample_of, sniff
from galley_mlir.io.text.table import Table
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.levels import INT64_MAX
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

VECTOR_COMMENT = "% a vector, written as one column"
GRAPHBLAS_TYPES = {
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


@dataclass(frozen=True)
class _Header:
    is_array: bool
    field: str
    symmetry: str
    shape: tuple[int, ...]
    count: int
    dtype: np.dtype
    is_column_vector: bool
    size_line: int
    dialect: Dialect


def find_banner(text: Text) -> Line | None:
    head = itertools.islice(text.lines(), _LINES_BEFORE_BANNER)
    return next((line for line in head if _BANNER.match(line.text)), None)


def read_matrix_market(text: Text, options: TextOptions) -> tuple[Storage, np.dtype]:
    """The matrix in the widest dtype of its field, and the dtype that the file declares."""
    header = _read_header(text, options)
    rank = 0 if header.is_array else len(header.shape)
    roles = ("row", "column") if rank == 2 else ("index",) * rank
    columns = [Column(position, Holds.INDEX, role) for position, role in enumerate(roles)]
    holds = Holds.REAL
    if header.field.endswith("integer"):
        holds = Holds.UNSIGNED if header.dtype == np.uint64 else Holds.INTEGER
    parts = {"pattern": 0, "complex": 2}.get(header.field, 1)
    columns += [Column(rank + part, holds, "value") for part in range(parts)]
    advice = f" The banner declares {header.field} values."
    table = Table(text, header.size_line + 1, header.dialect, len(columns), columns, advice)
    arrays = table.read()
    count = len(arrays[0])
    declared = f"line {header.size_line} declares {header.count}"
    if count > header.count:
        raise table.fault(f"this is entry {header.count + 1}, but {declared}.", header.count)
    if count < header.count:
        cause = f"the file ends after {count} entries, but {declared}. It may be cut short."
        raise table.fault(cause, count - 1) if count else text.source.fault(cause, header.size_line)
    values = _values(arrays[rank:], count)
    if header.is_array:
        return _dense(header, values, text), header.dtype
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


def _read_banner(text: Text) -> tuple[Line, list[str]]:
    banner = find_banner(text)
    example = "'%%MatrixMarket matrix coordinate real general'"
    if banner is None:
        first = next(text.lines(), Line(1, ""))
        cause = f"expected a banner such as {example}, found {shown(first.text)}."
        raise text.source.fault(cause, first.number)
    words = re.findall(r'[^\s,;"]+', _BANNER.sub(r"\1", banner.text).lower())
    if len(words) != len(_BANNER_WORDS):
        raise text.source.fault(f"the banner needs four words, as in {example}.", banner.number)
    for word, (role, choices) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in choices:
            cause = f"the {role} {shown(word)} is not one of {', '.join(choices)}."
            raise text.source.fault(cause, banner.number)
    object_, layout, field, symmetry = words
    for is_wrong, cause in (
        (object_ == "vector" and symmetry != "general", f"a vector cannot be {symmetry}."),
        (layout == "array" and field == "pattern", "an array needs values, not a pattern."),
        (field == "unsigned-integer" and "skew" in symmetry, f"{field} cannot be {symmetry}."),
    ):
        if is_wrong:
            raise text.source.fault(cause, banner.number)
    return banner, words


def _read_header(text: Text, options: TextOptions) -> _Header:
    banner, (object_, layout, field, symmetry) = _read_banner(text)
    marks = Comments()
    sample = sample_of((line for line in text.lines() if line.number > banner.number), marks)
    if not sample:
        raise text.source.fault("the file ends before the line of sizes.", banner.number)
    size_line = sample[0]
    rank, is_array = 2 if object_ == "matrix" else 1, layout == "array"
    cells = sniff([size_line], options.delimiter, None, marks).cells(size_line)
    sizes = [int(cell) for cell in cells if re.fullmatch(r"\+?\d{1,19}", cell)]
    if not len(sizes) == len(cells) == rank + (not is_array) or max(sizes) > INT64_MAX:
        wanted = ["rows", "columns"][:rank] + ["entries"] * (not is_array)
        cause = f"expected the numbers of {', '.join(wanted)}, found {shown(size_line.text)}."
        raise text.source.fault(cause, size_line.number)
    shape = tuple(sizes[:rank])
    count = math.prod(shape) if is_array else sizes[-1]
    if symmetry != "general":
        if shape[0] != shape[1]:
            cause = f"a {symmetry} matrix must be square, not {shape[0]} x {shape[1]}."
            raise text.source.fault(cause, size_line.number)
        if is_array:
            count = shape[0] * (shape[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    head = itertools.takewhile(lambda line: line.number < size_line.number, text.lines())
    comments = [line.text for line in itertools.islice(head, 2 * _LINES_BEFORE_BANNER)]
    is_column = VECTOR_COMMENT in comments and shape[1:] == (1,) and symmetry == "general"
    has_one_field = is_array and field != "complex"
    dialect = sniff(sample[1:], options.delimiter, options.decimal, marks)
    if has_one_field and options.delimiter is None and not sample[-1].text.endswith((",", ";")):
        dialect = sniff(sample[1:], " ", options.decimal, marks)  # a comma here is a decimal mark
    dtype = _declared_dtype(field, comments)
    return _Header(
        is_array, field, symmetry, shape, count, dtype, is_column, size_line.number, dialect
    )


def _declared_dtype(field: str, comments: list[str]) -> np.dtype:
    """The field's dtype, or the one of the same kind that a GraphBLAS comment names."""
    widest = np.dtype(_FIELD_DTYPES[field])
    kinds = {"integer": "biu", "pattern": "biuf"}.get(field, widest.kind)
    for name, spelling in GRAPHBLAS_TYPES.items():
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


def _dense(header: _Header, values: Array, text: Text) -> Storage:
    """Values are listed by columns; under a symmetry, only those of the lower triangle."""
    shape = header.shape[:1] if header.is_column_vector else header.shape
    if header.symmetry == "general":
        if max(shape) * values.itemsize > INT64_MAX:
            raise text.source.fault(f"no array has the shape {shape}.", header.size_line)
        return dense_storage(values.reshape(shape, order="F"))
    upper = ~np.tri(shape[0], k=0 if header.symmetry == "skew-symmetric" else -1, dtype=bool)
    array = np.zeros(shape, values.dtype)
    array[upper] = _mirrored(values, header.symmetry)
    array.T[upper] = values
    return dense_storage(array)
