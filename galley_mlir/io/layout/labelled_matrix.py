"""Telling a matrix with labelled rows and columns from a list of coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from galley_mlir.errors import FileFormatError
from galley_mlir.io.layout.columns import Columns, Positions
from galley_mlir.io.layout.head import Row
from galley_mlir.io.layout.labels import are_axes, continues, find_ends, role_of
from galley_mlir.io.layout.lookalikes import are_whole, as_numbers
from galley_mlir.io.text.dialect import is_missing, is_value

_FEWEST_ROWS_OF_A_PART = 100
"""From this many rows on, the first lines may not be the whole matrix."""

_MOST_UNLABELLED_DIMENSIONS = 5
_MOST_LISTED_COLUMNS = 12


def is_square(labels: Row, rows: Sequence[Row]) -> bool:
    """Whether rows of numbers start with the labels above them. R puts a `V` before a number."""
    is_whole = len(rows) == len(labels) - 1 or len(rows) >= _FEWEST_ROWS_OF_A_PART
    if len(labels) < 3 or is_value(labels[0]) or not is_whole or not all(rows):
        return False
    firsts, across = {row[0] for row in rows}, set(labels[1:])
    return (
        len(firsts) == len(rows)
        and any({prefix + first for first in firsts} <= across for prefix in ("", "V", "X"))
        and all(is_value(cell) or is_missing(cell) for cell in rows[0][1:])
    )


def may_be_cross_table(rows: Sequence[Row]) -> bool:
    """Whether the first row may be a corner and numeric labels, above rows with labels."""
    if not all(rows):
        return False
    (corner, *labels), firsts = rows[0], {row[0] for row in rows}
    return (
        len(labels) > 2
        and len(firsts) == len(rows) > 2
        and not is_value(corner)
        and all(label.isdecimal() for label in labels)
        and all(float(a) < float(b) for a, b in itertools.pairwise(labels))
    )


def has_row_labels(columns: Columns) -> bool:
    """Whether the first column of a table under a header cannot be meant as values."""
    head = columns.head
    if head.labels is None or head.width < 2:
        return False
    return columns.is_text(0) or is_square(head.labels, head.rows)


def refuse_matrix(columns: Columns, may_be_tensor: bool) -> None:
    """For a file that is about to be read as a list."""
    head = columns.head
    if head.labels is None:
        if head.may_start_with_header and may_be_cross_table(head.rows):
            is_kept = head.rows[0][0] and not columns.is_text(0)
            table = "kind='table' and header=True"
            table += f" and {_from(1, head.width)}" if is_kept else ""
            raise _doubt(columns, table, "header=False")
        return
    first = max(columns.index_width, has_row_labels(columns))
    if is_square(head.labels, head.rows) and not _has_ids_and_fractions(columns):
        raise _doubt(columns, "kind='table'", _from(first, head.width))
    if may_be_tensor and _is_table(columns, range(columns.index_width, head.width)):
        table = "kind='table'"
        if not first and columns.are_distinct(0):
            table += f" (and {_from(1, head.width)} if the first column labels the rows)"
        raise _doubt(columns, table, _from(columns.index_width, head.width))


def _doubt(columns: Columns, as_table: str, as_list: str) -> FileFormatError:
    return columns.source.fault(
        f"this looks like a matrix with labels. Pass {as_table} to read its values, or {as_list} "
        "if it is a list of coordinates.",
        columns.head.first_line,
    )


def _from(first: int, width: int) -> str:
    is_short = width <= _MOST_LISTED_COLUMNS
    return f"columns={list(range(first, width)) if is_short else f'list(range({first}, {width}))'}"


def _has_ids_and_fractions(columns: Columns) -> bool:
    """Three weighted edges under labels that count are as square as a matrix."""
    if columns.head.width != 4 or not columns.counts_rows(0):
        return False
    has_ids = all(cell.isdecimal() for p in (1, 2) for cell in columns.cells(p))
    return has_ids and not all(cell.lstrip("-").isdecimal() for cell in columns.cells(3))


def _is_table(columns: Columns, positions: Positions) -> bool:
    """Whether no label speaks for a list, and the cells speak against one."""
    labels = [columns.labels[p] for p in positions]
    if len(labels) < 2 or not all(labels) or find_ends(labels) or are_axes(labels):
        return False
    *ids, last = positions
    if columns.is_amount(last) or any(map(columns.is_text, positions[1:])):
        return False
    if len(ids) > _MOST_UNLABELLED_DIMENSIONS:
        return True
    if any(map(role_of, labels[1:])):
        return False
    if len(ids) <= 2:  # as an edge list, unless the names of its rows would be left out
        is_named = positions[0] > 0 and columns.is_text(0) and columns.are_distinct(0)
        return is_named and not columns.start_with_pair(positions)
    for at in 0, 1:
        if columns.start_with_pair(positions[at:]) and not continues(*labels[at + 1 : at + 3]):
            return False
    return (
        (columns.is_text(0) and columns.are_distinct(0))
        or not columns.are_distinct(*ids)
        or not as_numbers(columns.cells(last)).all()
        or not all(are_whole(as_numbers(columns.cells(p))) for p in ids)
    )
