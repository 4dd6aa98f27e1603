"""The forgiving reader of a block of lines: it takes untidy text, or finds the line at fault."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.text import attributes
from galley_mlir.io.text.comments import SPREADSHEET_ERROR
from galley_mlir.io.text.dialect import GROUPED, Dialect, decimal_mark, split_line
from galley_mlir.storage.values import Array

_WEIGHT = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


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
    position: int
    holds: Holds
    role: str
    advice: str = ""
    attribute: str | None = None
    """The key of the values in each row's dict, if they are not in a cell of their own."""


class RowError(Exception):
    """A fault in one row of a block. The table's reader turns it into a file and a line."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


class CommentError(RowError):
    """A line may be a comment as well as a row."""


def significant_lines(
    block: bytes, dialect: Dialect, comments: set[str] | None = None
) -> tuple[Any, Array, int | None]:
    """The lines that hold cells, trimmed, and the place of each among the block's lines.

    They include the first comment that could be a row, whose position among them comes third.
    The block's comment lines are added to `comments`.
    """
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    offsets = pa.py_buffer(np.array([0, len(block)], np.int32))
    whole = pa.StringArray.from_buffers(1, offsets, pa.py_buffer(block))
    raw = pc.split_pattern(whole, "\n").flatten()
    # A tab at the start of a row follows an empty cell.
    lines = pc.utf8_rtrim_whitespace(raw) if dialect.delimiter == "\t" else _trimmed(raw)
    padding = " \t" + (dialect.delimiter or "")
    lines = pc.utf8_rtrim(lines, padding)
    keep = as_numpy(pc.binary_length(pc.utf8_ltrim(lines, padding + '"'))) > 0
    if dialect.header is not None:
        keep &= ~as_numpy(pc.is_in(raw, as_strings([dialect.header])))
    doubtful = None
    if dialect.comments.occur_in(block):
        bare = pc.utf8_ltrim(lines, " \t")
        marked = contains(bare, dialect.comments.line).nonzero()[0]
        marked = marked[~contains(bare.take(as_arrow(marked)), f'^"?{SPREADSHEET_ERROR}')]
        keep[marked] = False
        skipped = raw.take(as_arrow(marked)).to_pylist()
        if comments is not None:
            comments.update(skipped)
        texts = zip(marked.tolist(), skipped, strict=True)
        place = next((place for place, text in texts if dialect.looks_like_row(text)), None)
        if place is not None:
            doubtful, keep[place] = int(keep[:place].sum()), True
    places = keep.nonzero()[0]
    return lines.take(as_arrow(places)), places, doubtful


def read_untidy(
    block: bytes,
    dialect: Dialect,
    width: int,
    columns: Sequence[Column],
    comments: set[str] | None = None,
) -> list[Any]:
    """The columns: NumPy arrays, and Arrow arrays for names. Raises `RowError`."""
    lines, _, doubtful = significant_lines(block, dialect, comments)
    if doubtful is not None:
        raise CommentError(doubtful, comment_or_row(lines[doubtful].as_py(), dialect))
    dicts = None
    if dialect.has_attributes:
        lines, dicts = _split_attributes(lines, dialect)
    needed = 1 + max((x.position for x in columns if x.attribute is None), default=0)
    has_names = any(column.holds is Holds.NAME for column in columns)
    has_quotes = b'"' in block
    if not has_names and dialect.comments.occur_in(block):
        lines, rows = _split_before_remarks(lines, dialect, has_quotes, needed)
    else:
        rows = _split(lines, dialect, has_quotes)
    if has_quotes:
        _refuse_open_quote(lines, dialect)
    offsets = as_numpy(rows.offsets)
    _check_widths(lines, np.diff(offsets), dialect, width, columns, needed)
    results, errors = [], []
    for column in columns:
        try:
            if column.attribute is None:
                cells = rows.values.take(as_arrow(offsets[:-1] + column.position))
            else:
                cells = _attribute_cells(dicts, column)
            results.append(_convert(_trimmed(cells), column, dialect))
        except RowError as error:
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: error.row)
    return results


def comment_or_row(text: str, dialect: Dialect) -> str:
    """The message for a line that may be either."""
    mark = next(mark for mark in dialect.comments.marks if text.lstrip(' \t"').startswith(mark))
    return (
        f"{shown(text)} may be a comment or a row. Pass comments=None if it is a row, or "
        f"comments={mark!r} if it is a comment. With comments='# ', a comment needs the space."
    )


def _split(lines: Any, dialect: Dialect, has_quotes: bool) -> Any:
    if has_quotes:
        split = [split_line(line, dialect.delimiter) for line in lines.to_pylist()]
        return pa.array(split, pa.list_(pa.string()))
    if dialect.delimiter is None:
        return pc.utf8_split_whitespace(lines)
    return pc.split_pattern(lines, dialect.delimiter)


def _refuse_open_quote(lines: Any, dialect: Dialect) -> None:
    """The next line would be read as a row of its own."""
    is_open = _has_odd_quotes(lines)
    if is_open.any():
        is_open &= contains(lines, rf'(^|[,;{dialect.usual_gap}]) *"([^"]|"")*$')
    if is_open.any():
        row = int(is_open.argmax())
        cause = "has a quote that is not closed. Remove line breaks from the cells."
        raise RowError(row, f"{shown(lines[row].as_py())} {cause}")


def _has_odd_quotes(lines: Any) -> Array:
    return as_numpy(pc.count_substring(lines, '"')) % 2 == 1


def _split_before_remarks(
    lines: Any, dialect: Dialect, has_quotes: bool, needed: int
) -> tuple[Any, Any]:
    """The lines and their cells. A mark in quotes, or before a needed cell, starts no comment."""
    cut = pc.replace_substring_regex(lines, dialect.comments.remark, "")
    rows = _split(cut, dialect, has_quotes)
    is_whole = np.diff(as_numpy(rows.offsets)) >= needed
    if has_quotes:
        is_whole &= ~_has_odd_quotes(cut)
    if is_whole.all():
        return cut, rows
    lines = pc.if_else(_as_mask(is_whole), cut, lines)
    return lines, _split(lines, dialect, has_quotes)


def _check_widths(
    lines: Any, counts: Array, dialect: Dialect, width: int, columns: Sequence[Column], needed: int
) -> None:
    """A row may lack cells that are not read, unless a gap shows that others have moved up."""
    misfits = (counts > width) | (counts < needed)
    is_weighted = (counts == 3) & (width == 2)
    if is_weighted.any():
        is_weighted &= contains(lines, rf"[\s{re.escape(dialect.usual_gap)}]{_WEIGHT}$")
    if dialect.has_spare_weights:
        misfits &= ~is_weighted
    if dialect.delimiter is None and (counts < width).any():
        misfits |= (counts < width) & contains(lines, r"\S(\t\t|  )\S")
    if misfits.any():
        row = int(misfits.argmax())
        found = f"{counts[row]}: {shown(lines[row].as_py())}"
        lacking = [column for column in columns if column.position >= counts[row]]
        advice = lacking[0].advice if [column.role for column in lacking] == ["value"] else ""
        if is_weighted[row] and columns[0].role == "id":
            advice = " If only some edges have a weight, pass columns=[0, 1] to leave them out."
        raise RowError(row, f"expected {width} field{'s' * (width != 1)}, found {found}.{advice}")


def _split_attributes(lines: Any, dialect: Dialect) -> tuple[Any, Any]:
    """The lines without their dicts, and the dicts."""
    parts = pc.split_pattern(lines, "{", max_splits=1)
    offsets = as_numpy(parts.offsets)
    if (lacks := np.diff(offsets) < 2).any():
        row = int(lacks.argmax())
        raise RowError(row, f"{shown(lines[row].as_py())} does not end in a dict, as others do.")
    cells, rest = (parts.values.take(as_arrow(offsets[:-1] + part)) for part in (0, 1))
    return pc.utf8_rtrim(cells, " \t" + dialect.usual_gap), pc.binary_replace_slice(rest, 0, 0, "{")


def _attribute_cells(dicts: Any, column: Column) -> Any:
    """The value under the column's key in each dict. Equal dicts are parsed once."""
    default = ""
    if column.attribute == attributes.WEIGHT:
        default = attributes.MISSING_WEIGHT
        if contains(dicts, attributes.LONE_WEIGHT).all():
            return pc.replace_substring_regex(dicts, attributes.LONE_WEIGHT, r"\1")
    encoded = pc.dictionary_encode(dicts)
    cells = []
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        parsed = attributes.parse_attributes(text)
        if parsed is None:
            row = int((as_numpy(encoded.indices) == code).argmax())
            raise RowError(row, f"{shown(text)} is not a dict of attributes.{column.advice}")
        cells.append(parsed.get(column.attribute or "", default))
    return as_strings(cells).take(encoded.indices)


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


def as_strings(texts: Sequence[str]) -> Any:
    """The same for text."""
    cells = [text.encode(errors="replace") for text in texts]
    offsets = pa.py_buffer(np.cumsum([0, *map(len, cells)], dtype=np.int32))
    return pa.StringArray.from_buffers(len(cells), offsets, pa.py_buffer(b"".join(cells)))


def contains(cells: Any, pattern: str) -> Array:
    return as_numpy(pc.match_substring_regex(cells, pattern))


def spellings_of(cells: Any) -> Array:
    """What a column of `Holds.SPELLING` has for these trimmed cells."""
    lengths = as_numpy(pc.binary_length(cells)) * as_numpy(
        pc.ascii_is_decimal(pc.ascii_ltrim(cells, "+"))
    )
    return np.where(as_numpy(pc.starts_with(cells, "+")), -lengths, lengths)


def _convert(cells: Any, column: Column, dialect: Dialect) -> Any:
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
        text = pc.if_else(_as_mask(is_grouped), ungrouped, text)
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


def _trimmed(cells: Any) -> Any:
    return pc.utf8_trim_whitespace(cells)


def _as_mask(flags: Array) -> Any:
    return as_arrow(flags.view(np.uint8)).cast(pa.bool_())


def _refuse(cells: Any, column: Column, is_bad: Array) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        cell = cells[row].as_py()
        found = f"{shown(cell)} is not {column.holds.value}" if cell else "is empty"
        advice = column.advice if cell or column.role == "value" else " Fill it in."
        raise RowError(row, f"the {column.role} {found}.{advice}")
