"""Telling a matrix with labelled rows and columns from a list of coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from galley_mlir.errors import FileFormatError
from galley_mlir.io.layout.labels import are_axes, continues, find_ends, role_of
from galley_mlir.io.layout.preview import Positions, Preview
from galley_mlir.io.layout.value_patterns import are_whole
from galley_mlir.io.text.cells import Row, is_value, is_value_or_missing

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
        and all(map(is_value_or_missing, rows[0][1:]))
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


def has_row_labels(preview: Preview) -> bool:
    """Whether the first column of a table under a header cannot be meant as values."""
    if preview.header is None or preview.width < 2:
        return False
    return preview.is_text(0) or is_square(preview.header, preview.rows)


def refuse_matrix(preview: Preview, may_be_tensor: bool) -> None:
    """Refuse to read a file as a list if it looks like a matrix with labels."""
    if preview.header is None:
        if preview.may_start_with_header and may_be_cross_table(preview.rows):
            is_kept = preview.rows[0][0] and not preview.is_text(0)
            table = "kind='table' and header=True"
            table += f" and {_columns_from(1, preview.width)}" if is_kept else ""
            raise _doubt(preview, table, "header=False")
        return
    first = max(preview.index_width, has_row_labels(preview))
    if is_square(preview.header, preview.rows) and not _has_ids_and_fractions(preview):
        raise _doubt(preview, "kind='table'", _columns_from(first, preview.width))
    if may_be_tensor and _is_table(preview, range(preview.index_width, preview.width)):
        table = "kind='table'"
        if not first and preview.are_distinct(0):
            table += f" (and {_columns_from(1, preview.width)} if the first column labels the rows)"
        raise _doubt(preview, table, _columns_from(preview.index_width, preview.width))


def _doubt(preview: Preview, as_table: str, as_list: str) -> FileFormatError:
    return preview.fault(
        f"this looks like a matrix with labels. Pass {as_table} to read its values, or {as_list} "
        "if it is a list of coordinates."
    )


def _columns_from(first: int, width: int) -> str:
    is_short = width <= _MOST_LISTED_COLUMNS
    return f"columns={list(range(first, width)) if is_short else f'list(range({first}, {width}))'}"


def _has_ids_and_fractions(preview: Preview) -> bool:
    """Whether a square table is rather three weighted edges, after an index that counts."""
    if preview.width != 4 or not preview.counts_rows(0):
        return False
    has_ids = all(cell.isdecimal() for p in (1, 2) for cell in preview.cells(p))
    return has_ids and not all(cell.lstrip("-").isdecimal() for cell in preview.cells(3))


def _is_table(preview: Preview, positions: Positions) -> bool:
    """Whether no label speaks for a list, and the cells speak against one."""
    labels = [preview.labels[p] for p in positions]
    if len(labels) < 2 or not all(labels) or find_ends(labels) or are_axes(labels):
        return False
    *ids, last = positions
    if preview.is_amount(last) or any(map(preview.is_text, positions[1:])):
        return False
    if len(ids) > _MOST_UNLABELLED_DIMENSIONS:
        return True
    if any(map(role_of, labels[1:])):
        return False
    if len(ids) <= 2:  # as an edge list, unless the names of its rows would be left out
        is_named = positions[0] > 0 and preview.is_text(0) and preview.are_distinct(0)
        return is_named and not preview.start_with_pair(positions)
    for at in 0, 1:
        if preview.start_with_pair(positions[at:]) and not continues(*labels[at + 1 : at + 3]):
            return False
    return (
        (preview.is_text(0) and preview.are_distinct(0))
        or not preview.are_distinct(*ids)
        or not preview.numbers(last).all()
        or not all(are_whole(preview.numbers(p)) for p in ids)
    )
