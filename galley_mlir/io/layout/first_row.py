"""Doubts about a file's first line that only the rest of the file can raise or settle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from galley_mlir.io.layout.columns import Columns
from galley_mlir.io.layout.guesses import is_as_saved
from galley_mlir.io.layout.head import Head
from galley_mlir.io.layout.header import HEADER_OR_ENTRY
from galley_mlir.io.layout.labels import are_recognisable
from galley_mlir.io.text.cells import as_numpy, as_strings, contains, shown
from galley_mlir.io.text.dialect import is_value
from galley_mlir.io.text.names import Names, names_among
from galley_mlir.io.text.table import Table, normalised
from galley_mlir.storage.sorting import inspect_order
from galley_mlir.storage.values import Array

_FEWEST_TELLING_ROWS = 3
_FEWEST_ORDERED_ROWS = 10
_MANY_ROWS = 100


def refuse_possible_header(
    table: Table, head: Head, coords: Sequence[Array], is_graph: bool
) -> None:
    """A first row of names may be a header if they recur nowhere, or only in copies of it."""
    copies = np.logical_and.reduce([column == column[0] for column in coords])
    if len(copies) == 1 or copies[1]:
        return
    if not _occur_outside(coords, [column[0] for column in coords], copies, is_graph):
        raise table.fault(f"{shown(' '.join(head.rows[0]))} {HEADER_OR_ENTRY}", 0)


def find_header_copy(
    head: Head, positions: Sequence[int], coords: Sequence[Array], names: Names
) -> int | None:
    """The first row of names that repeats the header, if the labels are no names elsewhere."""
    if head.header_line is None or head.labels is None:
        return None
    is_graph = not isinstance(names, tuple)
    labels = [normalised(head.labels[position]) for position in positions]
    lists = [names] * 2 if is_graph else names
    codes = []
    for label, listed in zip(labels, lists, strict=True):
        if not names_among(listed, [label]):
            return None
        codes.append(int(as_numpy(pc.is_in(listed, as_strings([label]))).argmax()))
    are_letters = is_graph and all(len(label) == 1 for label in labels)
    if are_letters and np.count_nonzero(contains(names, "^.$")) > 2:
        return None  # among nodes that are letters, `a,b` is an edge
    copies = np.logical_and.reduce([x == code for x, code in zip(coords, codes, strict=True)])
    if not copies.any() or copies.all() or _occur_outside(coords, codes, copies, is_graph):
        return None
    return int(copies.argmax())


def refuse_possible_entry(found: Columns, coords: Sequence[Array], names: Names) -> None:
    """Unknown words above names and weights may be an edge whose weight is a word."""
    head = found.head
    if head.header_line is None or head.labels is None or len(head.labels) != 3:
        return
    if not all(head.labels) or are_recognisable(head.labels):
        return
    is_alike = all(_style(head.labels[p]) in map(_style, found.cells(p)) for p in (0, 1))
    recurs = names_among(names, [normalised(label) for label in head.labels[:2]])
    if recurs or (is_alike and (len(coords[0]) < _MANY_ROWS or _has_lone_edge(coords))):
        raise found.source.fault(
            f"{shown(head.header_line.text)} may be a header, or an entry with a bad value. "
            "Pass header=True, or header=False and columns=[0, 1] to leave out the values.",
            head.header_line.number,
        )


def refuse_numbered_labels(
    table: Table, found: Columns, arrays: Sequence[Array], base: int
) -> None:
    """pandas labels unnamed columns 0, 1, and so on. `arrays` are all the columns of a list."""
    if not _starts_with_count(found.head):
        return
    ids = arrays[: max(2, len(arrays) - 1)]
    is_odd = base > 0 or len(arrays) > 3 or _is_odd_edge(ids)
    if len(arrays) == 3 and len(arrays[2]) > _FEWEST_ORDERED_ROWS:
        is_odd |= arrays[2][1:].min() == arrays[2][1:].max() != 2
    if is_odd and not (len(arrays) > 2 and is_as_saved(found, arrays)):
        raise table.fault(f"{shown(found.head.lines[0].text)} {HEADER_OR_ENTRY}", 0)


def refuse_numbered_table(table: Table, head: Head, arrays: Sequence[Array]) -> None:
    """The same for a table, whose other values all stay below the last label."""
    may_be_labels = head.width > 2 and _starts_with_count(head)
    if may_be_labels and all(column[1:].max() < head.width - 1 for column in arrays):
        raise table.fault(f"{shown(head.lines[0].text)} {HEADER_OR_ENTRY}", 0)


def _starts_with_count(head: Head) -> bool:
    """Whether the first line is `0,1` or the like. Few data frames are saved with spaces."""
    return (
        head.labels is None
        and head.first_line == head.body_line
        and head.dialect.usual_gap != " "
        and not head.dialect.has_attributes
        and len(head.rows) > _FEWEST_TELLING_ROWS
        and list(head.rows[0]) == [str(n) for n in range(max(2, head.width))]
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
    if highest > len(rest[0]):
        return False
    return 1 not in np.bincount(np.concatenate(rest))


def _occur_outside(
    coords: Sequence[Array], codes: Sequence[int], rows: Array, is_graph: bool
) -> bool:
    """Whether one of the names, of which each column has one, is in a row besides these."""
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
    has_digit = any(map(str.isdigit, cell))
    return is_value(cell), cell[:1].isupper(), cell.isupper(), has_digit, "_" in cell
