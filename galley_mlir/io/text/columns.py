"""The columns that a reader is asked for, and converting their cells to numbers or names."""

from __future__ import annotations

import enum
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.text.arrow import as_arrow, as_numpy
from galley_mlir.io.text.blocks import shown
from galley_mlir.io.text.cells import GROUPED, decimal_mark
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.storage.values import Array


class Holds(enum.Enum):
    """What a column holds, in the words of an error message."""

    INDEX = "a whole number"
    NAME = "a name"
    INTEGER = "an integer that fits int64"
    UNSIGNED = "an integer that fits uint64"
    REAL = "a real number"
    NUMBER = "a number"  # int64 if all are written as integers, else float64 or bool
    SPELLING = "an id"  # its length if it is all digits, minus that after a plus sign, else 0


class Column(NamedTuple):
    """A column to read, and how to speak of it in a message."""

    position: int
    holds: Holds
    role: str  # what a message calls a cell, such as "id" or "value"
    advice: str = ""  # what a message adds if a cell is at fault
    attribute: str | None = None
    """The key of the values in each row's dict, if they are not in a cell of their own."""


class RowError(Exception):
    """A fault in one row of a block. The table's reader turns it into a file and a line."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


def refuse_first(is_bad: Array, texts: Any, cause: str, before: str = "") -> None:
    """Raise for the first bad row, if there is one, quoting its text ahead of the cause."""
    if is_bad.any():
        row = int(is_bad.argmax())
        raise RowError(row, f"{before}{shown(texts[row].as_py())} {cause}")


def spellings_of(cells: Any) -> Array:
    """How each trimmed cell is spelled, as `Holds.SPELLING` says."""
    lengths = as_numpy(pc.binary_length(cells)) * _are_digits(cells, "+")
    return np.where(as_numpy(pc.starts_with(cells, "+")), -lengths, lengths)


def convert(cells: Any, column: Column, dialect: Dialect) -> Any:
    """Trimmed cells as a NumPy array, or names as they are. Raises `RowError` for a bad cell."""
    if column.holds is Holds.SPELLING:
        return spellings_of(cells)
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
    """Convert integers of which some are written as reals, such as `3.0` or `3e+00`."""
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
    """The numbers rewritten in the one spelling that Arrow reads. Anything else is refused."""
    text = pc.ascii_lower(pc.replace_substring(cells, "\u2212", "-"))
    decimal = dialect.decimal or decimal_mark(
        text.filter(pc.match_substring_regex(text, "[.,]")).to_pylist(), dialect.delimiter
    )
    point, other = (",", r"\.") if decimal == "," else (r"\.", ",")
    if not dialect.decimal_was_given:
        is_german_id = column.holds is Holds.INDEX and dialect.delimiter == ";"
        doubtful = _matches(text, GROUPED % ("[.,]" if is_german_id else other))
        cause = "may be decimal or may separate thousands."
        advice = "Name the decimal mark with decimal='.' or decimal=','."
        refuse_first(doubtful, cells, f"{cause} {advice}", before="the mark in ")
    separator = f"({other}|[' \u00a0\u202f])"
    is_grouped = _matches(text, rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+({point}\d*)?")
    if is_grouped.any():
        ungrouped = pc.replace_substring_regex(text, separator, "")
        text = pc.if_else(as_arrow(is_grouped), ungrouped, text)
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
    """The cells as integers, or None. Arrow alone would also take hexadecimal."""
    return _cast(cells, whole) if _are_digits(cells, "-").all() else None


def _are_digits(cells: Any, sign: str) -> Array:
    return as_numpy(pc.ascii_is_decimal(pc.ascii_ltrim(cells, sign)))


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
        advice = column.advice if cell or column.role == "value" else " Fill it in."
        raise RowError(row, f"the {column.role} {found}.{advice}")
