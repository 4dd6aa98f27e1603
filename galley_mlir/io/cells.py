"""The forgiving reader of a block of lines: it takes untidy text, or finds the line at fault."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.dialect import (
    COMMENT_MARKS,
    GROUPED,
    SPREADSHEET_ERROR,
    Dialect,
    decimal_mark,
    split_line,
)
from galley_mlir.storage.values import Array

_MARK = f"({'|'.join(COMMENT_MARKS)})"


class Holds(enum.Enum):
    """What a column holds, in the words of an error message."""

    INDEX = "a whole number"
    NAME = "a name"
    INTEGER = "an integer that fits int64"
    UNSIGNED = "an integer that fits uint64"
    REAL = "a real number"
    NUMBER = "a number"  # int64 if all are written as integers, else float64 or bool


class Column(NamedTuple):
    position: int
    holds: Holds
    role: str
    advice: str = ""


class RowError(Exception):
    """A fault in one row of a block. The table's reader turns it into a file and a line."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


class WidthError(RowError):
    """A row has too many fields or too few."""


def significant_lines(block: bytes, dialect: Dialect) -> tuple[Any, Array]:
    """The lines that hold cells, trimmed, and the place of each among the block's lines."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    offsets = pa.py_buffer(np.array([0, len(block)], np.int32))
    whole = pa.StringArray.from_buffers(1, offsets, pa.py_buffer(block))
    lines = pc.utf8_trim_whitespace(pc.split_pattern(whole, "\n").flatten())
    padding = " \t" + (dialect.delimiter or "")
    lines = pc.utf8_rtrim(lines, padding)
    bare = pc.utf8_ltrim(lines, padding + '"')
    keep = as_numpy(pc.binary_length(bare)) > 0
    for mark in COMMENT_MARKS:
        if mark.encode() in block:
            keep &= ~as_numpy(pc.starts_with(bare, mark))
    if b"#" in block:
        keep |= as_numpy(pc.match_substring_regex(bare, f"^{SPREADSHEET_ERROR}"))
    places = keep.nonzero()[0]
    return lines.take(as_arrow(places)), places


def read_untidy(block: bytes, dialect: Dialect, width: int, columns: Sequence[Column]) -> list[Any]:
    """The columns: NumPy arrays, and Arrow arrays for names. Raises `RowError`."""
    lines, _ = significant_lines(block, dialect)
    has_names = any(column.holds is Holds.NAME for column in columns)
    if not has_names and any(mark.encode() in block for mark in COMMENT_MARKS):
        lines = pc.replace_substring_regex(lines, rf"[\s,;]*\s{_MARK}.*", "")
    if b'"' in block:
        split = [split_line(line, dialect.delimiter) for line in lines.to_pylist()]
        rows = pa.array(split, pa.list_(pa.string()))
    elif dialect.delimiter is None:
        rows = pc.utf8_split_whitespace(lines)
    else:
        rows = pc.split_pattern(lines, dialect.delimiter)
    offsets = as_numpy(rows.offsets)
    counts = np.diff(offsets)
    misfits = (counts > width) | (counts <= max(column.position for column in columns))
    if misfits.any():
        row = int(misfits.argmax())
        found = f"{counts[row]}: {shown(lines[row].as_py())}"
        raise WidthError(row, f"expected {width} field{'s' * (width != 1)}, found {found}.")
    results, errors = [], []
    for column in columns:
        cells = rows.values.take(as_arrow(offsets[:-1] + column.position))
        try:
            results.append(_convert(pc.utf8_trim_whitespace(cells), column, dialect))
        except RowError as error:
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: error.row)
    return results


def shown(text: str) -> str:
    """Text from a file, short and printable enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def as_numpy(array: Any) -> Array:
    """A view of an Arrow array without nulls. Arrow's own converters would import pandas."""
    if array.type == pa.bool_():
        return as_numpy(array.cast(pa.uint8())).view(bool)
    dtype = np.dtype(str(array.type))
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_arrow(array: Array) -> Any:
    """The reverse of `as_numpy`, for numbers."""
    buffer = pa.py_buffer(np.ascontiguousarray(array))
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [None, buffer])


def _convert(cells: Any, column: Column, dialect: Dialect) -> Any:
    if column.holds is Holds.NAME:
        _refuse(cells, column, as_numpy(pc.binary_length(cells)) == 0)
        return cells
    whole = pa.uint64() if column.holds is Holds.UNSIGNED else pa.int64()
    if column.holds is not Holds.REAL and (integers := _integers(cells, whole)) is not None:
        return integers
    text, reals = cells, None
    if dialect.decimal != "," and dialect.delimiter != ";":
        reals = _cast(cells, pa.float64())
    if reals is None:
        if column.holds is Holds.NUMBER and _matches(cells, "true|false").all():
            return _matches(cells, "true")
        text = _respelled(cells, column, dialect)
        if column.holds is not Holds.REAL and (integers := _integers(text, whole)) is not None:
            return integers
        reals = as_numpy(text.cast(pa.float64()))
    if column.holds in (Holds.REAL, Holds.NUMBER):
        return reals
    return _whole_numbers(cells, text, reals, column, whole)


def _whole_numbers(cells: Any, text: Any, reals: Array, column: Column, whole: Any) -> Array:
    """Integers of which some are written as reals, such as `3.0` or `3e+00`."""
    dtype = np.dtype(str(whole))
    limits = np.iinfo(dtype)
    exact = (reals == np.floor(reals)) & (np.abs(reals) < 2**53) & (reals >= limits.min)
    integers = np.where(exact, reals, 0).astype(dtype)
    for row in (~exact).nonzero()[0].tolist():
        digits = re.fullmatch(r"([+-]?\d{1,20})(\.0*)?", text[row].as_py())
        if digits is None or not limits.min <= int(digits[1]) <= limits.max:
            _refuse(cells, column, np.arange(len(reals)) == row)
        else:
            integers[row] = int(digits[1])
    return integers


def _respelled(cells: Any, column: Column, dialect: Dialect) -> Any:
    """Numbers in the one spelling that Arrow reads. Anything else is refused."""
    text = pc.ascii_lower(pc.replace_substring(cells, "\u2212", "-"))
    decimal = dialect.decimal or decimal_mark(
        text.filter(pc.match_substring_regex(text, "[.,]")).to_pylist(), dialect.delimiter
    )
    point, other = (",", r"\.") if decimal == "," else (r"\.", ",")
    if not dialect.decimal_was_given:
        is_german_id = column.holds is Holds.INDEX and dialect.delimiter == ";"
        doubtful = _matches(text, GROUPED % ("[.,]" if is_german_id else other))
        if doubtful.any():
            row = int(doubtful.argmax())
            raise RowError(
                row,
                f"the mark in {shown(cells[row].as_py())} may be decimal or may separate "
                "thousands. Name the decimal mark with decimal='.' or decimal=','.",
            )
    separator = f"({other}|[' \u00a0\u202f])"
    is_grouped = _matches(text, rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+({point}\d*)?")
    if is_grouped.any():
        ungrouped = pc.replace_substring_regex(text, separator, "")
        text = pc.if_else(as_arrow(is_grouped.view(np.uint8)).cast(pa.bool_()), ungrouped, text)
    mantissa = rf"(\d+({point}\d*)?|{point}\d+)"
    plain = rf"[+-]?({mantissa}([edq][+-]?\d+)?|inf|infinity|nan)"
    is_plain = _matches(text, plain)
    if not is_plain.all():  # Fortran drops the letter before an exponent of three digits
        text = pc.replace_substring_regex(text, rf"({point}\d+)([+-]\d{{3}})$", r"\1e\2")
        _refuse(cells, column, ~_matches(text, plain))
    for old, new in (",", "."), ("d", "e"), ("q", "e"):
        text = pc.replace_substring(text, old, new)
    return pc.ascii_ltrim(text, "+")


def _integers(cells: Any, whole: Any) -> Array | None:
    """Arrow would also take hexadecimal, which here is a name or a mistake."""
    if not as_numpy(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))).all():
        return None
    return _cast(cells, whole)


def _cast(cells: Any, kind: Any) -> Array | None:
    try:
        cells[:16].cast(kind)  # a failing cast is slow, so fail on few
        return as_numpy(cells.cast(kind))
    except pa.ArrowInvalid:
        return None


def _matches(cells: Any, pattern: str) -> Array:
    return as_numpy(pc.match_substring_regex(cells, f"^({pattern})$", ignore_case=True))


def _refuse(cells: Any, column: Column, is_bad: Array) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        cell = cells[row].as_py()
        found = f"{shown(cell)} is not {column.holds.value}" if cell else "is empty"
        raise RowError(row, f"the {column.role} {found}.{column.advice}")
