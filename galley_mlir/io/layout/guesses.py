"""Checking, once a list is read, that no column which was taken on trust looks like something else.

What `save` writes has no header, and its values can be anything. So a file in exactly that form
is never in doubt.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.io.files import format_suffix, kind_of, list_delimiter
from galley_mlir.io.layout.choosing import MAY_BE_INDEX
from galley_mlir.io.layout.columns import Choice, Columns
from galley_mlir.io.layout.lookalikes import are_elapsed_times, are_moments, are_whole, count_rows
from galley_mlir.storage.sorting import inspect_order
from galley_mlir.storage.values import Array

_FEWEST_NUMBERED_EDGES = 5
"""In fewer rows of three numbers, the sources are consecutive by chance."""

_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el")


def refuse_lookalikes(
    columns: Columns, choice: Choice, arrays: Sequence[Array], is_named: Sequence[bool]
) -> None:
    """`arrays` are the chosen columns, and `is_named` says which ids are names, now numbered."""
    if len(arrays) < 3:
        return
    doubt = _doubt(columns, choice, arrays, is_named)
    if doubt is not None and (any(is_named) or not is_as_saved(columns, arrays)):
        raise doubt


def _doubt(
    columns: Columns, choice: Choice, arrays: Sequence[Array], is_named: Sequence[bool]
) -> Exception | None:
    positions, (*ids, values) = choice.positions, arrays
    has_header = columns.head.labels is not None
    if not choice.weight_is_named:
        if are_moments(values) or are_elapsed_times(values, ids):
            return columns.doubt_column(positions[-1], "looks like times, not weights", positions)
        if has_header and count_rows(values):
            return columns.doubt_column(positions[-1], "looks like row numbers", positions)
    for at, column in enumerate(ids):
        # Large ids can fall among the times, so in the first two columns they must also rise.
        if is_named[at] or (has_header and len(ids) == 2) or not are_moments(column):
            continue
        if at > 1 or (at == 0 and not are_moments(ids[1]) and (column[1:] >= column[:-1]).all()):
            return columns.doubt_column(positions[at], "looks like times, not ids", positions)
    if has_header:
        return None
    if not is_named[0] and _may_be_index(arrays, columns.cells(positions[0])[0].isdecimal()):
        return columns.doubt_column(positions[0], MAY_BE_INDEX, positions)
    if len(ids) > 2 and format_suffix(columns.source.path) in _EDGE_LIST_SUFFIXES:
        edges = [([*positions[:2], p], f"to weigh by column {p}") for p in positions[2:]]
        cause = f"an edge list has {len(positions)} columns."
        return columns.doubt(cause, *edges, (positions, "for a tensor"))
    return None


def _may_be_index(arrays: Sequence[Array], ids_are_integers: bool) -> bool:
    """Whether the first column numbers the rows, and the next two could be ids.

    In a path the sources are consecutive too, but each is beside its target.
    """
    first, second, third = arrays[:3]
    is_edge_list = len(arrays) == 3
    if len(first) < (_FEWEST_NUMBERED_EDGES if is_edge_list else 3) or not count_rows(first):
        return False
    is_id = third.dtype.kind == "i" or (not ids_are_integers and are_whole(third))
    is_path = is_edge_list and 2 * np.count_nonzero(abs(second - first) <= 1) >= len(first)
    return is_id and first.min() <= 1 and third.min() >= 0 and not is_path


def is_as_saved(columns: Columns, arrays: Sequence[Array]) -> bool:
    """`save` writes bare rows in order, each coordinate once, and a zero only at the end."""
    head, path = columns.head, columns.source.path
    gap = list_delimiter(path) if kind_of(path) == "edges" else head.dialect.usual_gap
    rank = len(arrays) - 1
    return (
        head.labels is None
        and head.first_line == head.body_line
        and all(line.raw == gap.join(row) for line, row in zip(head.lines, head.rows, strict=True))
        and all(cell.isdecimal() for row in head.rows for cell in row[:rank])
        and bool(arrays[-1][:-1].all())
        and inspect_order(arrays[:rank]) == (True, True)
    )
