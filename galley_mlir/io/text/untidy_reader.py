"""The forgiving reader of a block of lines: it takes untidy text, or finds the line at fault."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.text import attributes
from galley_mlir.io.text.arrow import as_arrow, as_numpy, as_strings, contains
from galley_mlir.io.text.blocks import shown
from galley_mlir.io.text.cells import SPREADSHEET_ERROR
from galley_mlir.io.text.columns import Column, Holds, RowError, convert, refuse_first
from galley_mlir.io.text.dialect import Dialect, split_line
from galley_mlir.storage.values import Array

_WEIGHT = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


class CommentError(RowError):
    """A line may be a comment as well as a row."""


def significant_lines(
    block: bytes, dialect: Dialect, comments: set[str]
) -> tuple[Any, Array, int | None]:
    """The lines that hold cells, trimmed; the place of each in the block; and the doubtful one.

    That is the position among them of the first comment that could be a row, which is kept, or
    None. The block's comment lines are added to `comments`.
    """
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = pc.split_pattern(as_strings([block]), "\n").flatten()
    # A tab at the start of a row follows an empty cell.
    trim = pc.utf8_rtrim_whitespace if dialect.delimiter == "\t" else pc.utf8_trim_whitespace
    padding = " \t" + (dialect.delimiter or "")
    lines = pc.utf8_rtrim(trim(raw), padding)
    keep = as_numpy(pc.binary_length(pc.utf8_ltrim(lines, padding + '"'))) > 0
    if dialect.repeated_header is not None:
        keep &= ~as_numpy(pc.is_in(raw, as_strings([dialect.repeated_header])))
    doubtful = None
    if dialect.comments.occur_in(block):
        bare = pc.utf8_ltrim(lines, " \t")
        marked = contains(bare, dialect.comments.line).nonzero()[0]
        marked = marked[~contains(bare.take(as_arrow(marked)), f'^"?{SPREADSHEET_ERROR}')]
        keep[marked] = False
        skipped = raw.take(as_arrow(marked)).to_pylist()
        comments.update(skipped)
        texts = zip(marked.tolist(), skipped, strict=True)
        place = next((place for place, text in texts if dialect.looks_like_row(text)), None)
        if place is not None:
            doubtful, keep[place] = int(keep[:place].sum()), True
    places = keep.nonzero()[0]
    return lines.take(as_arrow(places)), places, doubtful


def read_untidy(
    block: bytes, dialect: Dialect, width: int, columns: Sequence[Column], comments: set[str]
) -> list[Any]:
    """The columns, as `Table.read` gives them. Adds to `comments`, and raises `RowError`."""
    lines, _, doubtful = significant_lines(block, dialect, comments)
    if doubtful is not None:
        raise CommentError(doubtful, dialect.comments.comment_or_row(lines[doubtful].as_py()))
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
            results.append(convert(pc.utf8_trim_whitespace(cells), column, dialect))
        except RowError as error:
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: error.row)
    return results


def _split(lines: Any, dialect: Dialect, has_quotes: bool) -> Any:
    if has_quotes:
        split = [split_line(line, dialect.delimiter) for line in lines.to_pylist()]
        return pa.array(split, pa.list_(pa.string()))
    if dialect.delimiter is None:
        return pc.utf8_split_whitespace(lines)
    return pc.split_pattern(lines, dialect.delimiter)


def _refuse_open_quote(lines: Any, dialect: Dialect) -> None:
    """Refuse a quoted cell with a line break, whose rest would be read as a row of its own."""
    is_open = _has_odd_quotes(lines)
    if is_open.any():
        is_open &= contains(lines, rf'(^|[,;{dialect.usual_gap}]) *"([^"]|"")*$')
    cause = "has a quote that is not closed. Remove line breaks from the cells."
    refuse_first(is_open, lines, cause)


def _has_odd_quotes(lines: Any) -> Array:
    return as_numpy(pc.count_substring(lines, '"')) % 2 == 1


def _split_before_remarks(
    lines: Any, dialect: Dialect, has_quotes: bool, needed: int
) -> tuple[Any, Any]:
    """The lines without their trailing comments, and their cells.

    A mark in quotes, or before a needed cell, starts no comment.
    """
    cut = pc.replace_substring_regex(lines, dialect.comments.remark, "")
    rows = _split(cut, dialect, has_quotes)
    is_whole = np.diff(as_numpy(rows.offsets)) >= needed
    if has_quotes:
        is_whole &= ~_has_odd_quotes(cut)
    if is_whole.all():
        return cut, rows
    lines = pc.if_else(as_arrow(is_whole), cut, lines)
    return lines, _split(lines, dialect, has_quotes)


def _check_widths(
    lines: Any, counts: Array, dialect: Dialect, width: int, columns: Sequence[Column], needed: int
) -> None:
    """Refuse a row with too many cells or too few.

    It may lack cells that are not read, unless a wide gap shows that others have moved up.
    """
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
    refuse_first(np.diff(offsets) < 2, lines, "does not end in a dict, as others do.")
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
