"""Refusing a first line that the whole file shows may be a header as well as an entry."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from galley_mlir.io.checks.guessed_columns import is_as_saved
from galley_mlir.io.layout.header import HEADER_OR_ENTRY
from galley_mlir.io.layout.labels import are_recognisable
from galley_mlir.io.layout.preview import Preview
from galley_mlir.io.text.arrow import as_numpy, as_strings, contains
from galley_mlir.io.text.blocks import normalised, shown
from galley_mlir.io.text.cells import count_from, is_value
from galley_mlir.io.text.names import Names, names_among
from galley_mlir.io.text.table import Table
from galley_mlir.storage.sorts.sorting import inspect_order
from galley_mlir.storage.values import Array

_FEWEST_TELLING_ROWS = 3
_FEWEST_ORDERED_ROWS = 10
_MANY_ROWS = 100


def refuse_possible_header(
    table: Table, preview: Preview, coords: Sequence[Array], is_graph: bool
) -> None:
    """Refuse a first row of names that recur nowhere, or only in copies of that row."""
    copies = np.logical_and.reduce([column == column[0] for column in coords])
    if len(copies) == 1 or copies[1]:
        return
    if not _occur_outside(coords, [column[0] for column in coords], copies, is_graph):
        raise table.fault(f"{shown(' '.join(preview.rows[0]))} {HEADER_OR_ENTRY}", 0)


def find_header_copy(
    preview: Preview, positions: Sequence[int], coords: Sequence[Array], names: Names
) -> int | None:
    """The first row of names that repeats the header, if the labels are no names elsewhere."""
    if preview.header_line is None:
        return None
    is_graph = not isinstance(names, tuple)
    labels = [normalised(preview.labels[position]) for position in positions]
    codes = []
    for label, listed in zip(labels, [names] * 2 if is_graph else names, strict=True):
        is_label = as_numpy(pc.is_in(listed, as_strings([label])))
        if not is_label.any():
            return None
        codes.append(int(is_label.argmax()))
    are_letters = is_graph and all(len(label) == 1 for label in labels)
    if are_letters and np.count_nonzero(contains(names, "^.$")) > 2:
        return None  # among nodes that are letters, `a,b` is an edge
    copies = np.logical_and.reduce([x == code for x, code in zip(coords, codes, strict=True)])
    if not copies.any() or copies.all() or _occur_outside(coords, codes, copies, is_graph):
        return None
    return int(copies.argmax())


def refuse_possible_entry(preview: Preview, coords: Sequence[Array], names: Names) -> None:
    """Refuse a header of unknown words that may be an edge whose weight is a word."""
    line, labels = preview.header_line, preview.header or ()
    if line is None or len(labels) != 3 or not all(labels) or are_recognisable(labels):
        return
    is_alike = all(_style(labels[p]) in map(_style, preview.cells(p)) for p in (0, 1))
    recurs = names_among(names, [normalised(label) for label in labels[:2]])
    if recurs or (is_alike and (len(coords[0]) < _MANY_ROWS or _has_lone_edge(coords))):
        cause = "may be a header, or an entry with a bad value."
        advice = "Pass header=True, or header=False and columns=[0, 1] to leave out the values."
        raise preview.file.line_fault(line, f"{cause} {advice}")


def refuse_numbered_labels(
    table: Table, preview: Preview, arrays: Sequence[Array], base: int
) -> None:
    """Refuse a first row `0,1,...`, as pandas labels columns, if the list's rest is unlike it."""
    if not _starts_with_count(preview):
        return
    is_odd = base > 0 or len(arrays) > 3 or _is_odd_edge(arrays[:2])
    if len(arrays) == 3 and len(arrays[2]) > _FEWEST_ORDERED_ROWS:
        is_odd |= arrays[2][1:].min() == arrays[2][1:].max() != 2
    if is_odd and not (len(arrays) > 2 and is_as_saved(preview, arrays)):
        raise table.fault(f"{shown(preview.lines[0].text)} {HEADER_OR_ENTRY}", 0)


def refuse_numbered_table(table: Table, preview: Preview, arrays: Sequence[Array]) -> None:
    """Refuse a table's first row `0,1,2,...` if all other values are below its last."""
    may_be_labels = preview.width > 2 and _starts_with_count(preview)
    if may_be_labels and all(column[1:].max() < preview.width - 1 for column in arrays):
        raise table.fault(f"{shown(preview.lines[0].text)} {HEADER_OR_ENTRY}", 0)


def _starts_with_count(preview: Preview) -> bool:
    """Whether the first line is `0,1` or the like. Few data frames are saved with spaces."""
    return (
        preview.starts_bare
        and preview.dialect.usual_gap != " "
        and not preview.dialect.has_attributes
        and len(preview.rows) > _FEWEST_TELLING_ROWS
        and len(preview.rows[0]) == max(2, preview.width)
        and count_from(0, preview.rows[0])
    )


def _is_odd_edge(ids: Sequence[Array]) -> bool:
    """Whether the edge from 0 to 1 is apart from the other nodes, or alone out of their order."""
    rest = [column[1:] for column in ids]
    lowest = min(column.min() for column in rest)
    if lowest > 2:
        return True
    if len(rest[0]) < _FEWEST_ORDERED_ROWS:
        return False
    if (rest[0][0], rest[1][0]) <= (0, 1) and inspect_order(rest) == (True, True):
        return True
    if lowest < 1 or len(rest[0]) < _MANY_ROWS:
        return False
    # Ids count from 1, and no other node has just one edge.
    highest = max(column.max() for column in rest)
    return highest <= len(rest[0]) and 1 not in np.bincount(np.concatenate(rest))


def _occur_outside(
    coords: Sequence[Array], codes: Sequence[int], rows: Array, is_graph: bool
) -> bool:
    """Whether one of the `codes`, a name for each column, is in a row besides these."""
    return any(
        ((other == code) & ~rows).any()
        for column, code in zip(coords, codes, strict=True)
        for other in (coords if is_graph else [column])
    )


def _has_lone_edge(coords: Sequence[Array]) -> bool:
    """Whether some edge joins two names that are in no other."""
    is_single = np.bincount(np.concatenate(coords)) == 1
    return bool((is_single[coords[0]] & is_single[coords[1]]).any())


def _style(cell: str) -> tuple[bool, ...]:
    """How a cell is written, so that a label can be compared with the names below it."""
    has_digit = any(map(str.isdigit, cell))
    return is_value(cell), cell[:1].isupper(), cell.isupper(), has_digit, "_" in cell
