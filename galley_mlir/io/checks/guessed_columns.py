"""Refusing a list whose supposed ids or weights look like times or row numbers.

What `save` writes has no header, and its values can be anything. So a file in exactly that form
is never in doubt.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.io.files import format_suffix, kind_of, list_delimiter
from galley_mlir.io.layout.column_choice import MAY_BE_INDEX, ColumnChoice
from galley_mlir.io.layout.preview import Preview
from galley_mlir.io.layout.value_patterns import (
    are_elapsed_times,
    are_row_numbers,
    are_timestamps,
    are_whole,
)
from galley_mlir.storage.sorts.sorting import inspect_order
from galley_mlir.storage.values import Array

_FEWEST_NUMBERED_EDGES = 5
"""In fewer rows of three numbers, the sources are consecutive by chance."""

_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el")


def refuse_doubtful_columns(
    preview: Preview, choice: ColumnChoice, arrays: Sequence[Array], is_named: Sequence[bool]
) -> None:
    """Check the chosen columns, `arrays`. `is_named` says which ids are names, now numbered."""
    doubt = _doubt(preview, choice, arrays, is_named) if len(arrays) > 2 else None
    if doubt is not None and (any(is_named) or not is_as_saved(preview, arrays)):
        raise doubt


def _doubt(
    preview: Preview, choice: ColumnChoice, arrays: Sequence[Array], is_named: Sequence[bool]
) -> Exception | None:
    positions, (*ids, values) = choice.positions, arrays
    has_header = preview.header is not None
    if not choice.weight_is_named:
        if are_timestamps(values) or are_elapsed_times(values, ids):
            return preview.doubt_column(positions[-1], "looks like times, not weights", positions)
        if has_header and are_row_numbers(values):
            return preview.doubt_column(positions[-1], "looks like row numbers", positions)
    for at, column in enumerate(ids):
        # Large ids can fall among the times, so in the first two columns they must also rise.
        if is_named[at] or (has_header and len(ids) == 2) or not are_timestamps(column):
            continue
        if at > 1 or (at == 0 and not are_timestamps(ids[1]) and (column[1:] >= column[:-1]).all()):
            return preview.doubt_column(positions[at], "looks like times, not ids", positions)
    if has_header:
        return None
    if not is_named[0] and _may_be_index(arrays, preview.cells(positions[0])[0].isdecimal()):
        return preview.doubt_column(positions[0], MAY_BE_INDEX, positions)
    if len(ids) > 2 and format_suffix(preview.file.path) in _EDGE_LIST_SUFFIXES:
        edges = preview.weighings(positions[:2], positions[2:])
        cause = f"an edge list has {len(positions)} columns."
        return preview.doubt(cause, *edges, (positions, "for a tensor"))
    return None


def _may_be_index(arrays: Sequence[Array], ids_are_integers: bool) -> bool:
    """Whether the first column numbers the rows, and the next two could be ids.

    In a path the sources are consecutive too, but each is beside its target.
    """
    first, second, third = arrays[:3]
    is_edge_list = len(arrays) == 3
    if len(first) < (_FEWEST_NUMBERED_EDGES if is_edge_list else 3) or not are_row_numbers(first):
        return False
    is_id = third.dtype.kind == "i" or (not ids_are_integers and are_whole(third))
    is_path = is_edge_list and 2 * np.count_nonzero(abs(second - first) <= 1) >= len(first)
    return is_id and first.min() <= 1 and third.min() >= 0 and not is_path


def is_as_saved(preview: Preview, arrays: Sequence[Array]) -> bool:
    """Whether it is as `save` writes: bare rows in order, each place once, a zero only last."""
    path, rank = preview.file.path, len(arrays) - 1
    gap = list_delimiter(path) if kind_of(path) == "edges" else preview.dialect.usual_gap
    return (
        preview.starts_bare
        and [line.raw for line in preview.lines] == list(map(gap.join, preview.rows))
        and all(cell.isdecimal() for row in preview.rows for cell in row[:rank])
        and bool(arrays[-1][:-1].all())
        and inspect_order(arrays[:rank]) == (True, True)
    )
