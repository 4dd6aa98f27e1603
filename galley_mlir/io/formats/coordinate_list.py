"""Edge lists, coordinate lists, FROSTT tensors and plain tables of values."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from galley_mlir.io.checks import first_row
from galley_mlir.io.checks.guessed_columns import refuse_doubtful_columns
from galley_mlir.io.checks.ids import rebase, refuse_merged_ids, refuse_missing_names
from galley_mlir.io.checks.skipped_comments import refuse_skipped_rows
from galley_mlir.io.files import kind_of, list_delimiter
from galley_mlir.io.formats.entries import from_entries
from galley_mlir.io.layout import column_choice
from galley_mlir.io.layout.comment_header import MOST_COMMENTS
from galley_mlir.io.layout.header import read_preview
from galley_mlir.io.layout.preview import Positions, Preview
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import TextFile, count_lines
from galley_mlir.io.text.cells import is_value_or_marker, is_value_or_missing, words_in
from galley_mlir.io.text.columns import Column, Holds
from galley_mlir.io.text.names import Names, number_names
from galley_mlir.io.text.table import Table
from galley_mlir.io.text.writing import write_rows
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.export import to_coords
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import MAX_RANK

_EMPTY_CELL = re.compile(rb'(?<![^\r\n])""(?![^\r\n])')
_ID_ADVICE = " If ids are names, pass ids='names'; for a table of values, kind='table'."


def read_coordinate_list(
    file: TextFile, kind: str, options: TextOptions, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[Storage, Names]:
    """The tensor of an `edges`, `tns` or `table` file, and the names of its ids if it has any."""
    may_have_names = options.ids == "names" or (kind == "edges" and options.ids is None)
    preview = read_preview(file, options, may_have_names)
    if kind == "edges" and options.columns is not None and preview.header is None:
        preview = replace(preview, dialect=replace(preview.dialect, has_spare_weights=True))
    return _read_body(preview, kind, options, shape, dtype)


def write_coordinate_list(stream: Any, storage: Storage, path: Path) -> None:
    """Write one entry a line, in the form that the suffix names. An edge list of rank 1 is dense.

    A zero in the last corner keeps the extents that the entries do not reach.
    """
    is_edges, delimiter = kind_of(path) == "edges", list_delimiter(path)
    if is_edges and len(storage.shape) == 1:
        write_rows(stream, [dense_array(storage)], delimiter)
        return
    base = 0 if is_edges else 1
    coords, values = to_coords(storage, copy=False)
    write_rows(stream, [*(column.astype(np.int64) + base for column in coords), values], delimiter)
    reached = [
        len(column) > 0 and int(column.max()) == size - 1
        for column, size in zip(coords, storage.shape, strict=True)
    ]
    if not (any(reached) if is_edges and len(coords) == 2 else all(reached)):
        corner = [np.array([size - 1 + base]) for size in storage.shape]
        write_rows(stream, [*corner, np.zeros(1, storage.dtype)], delimiter)


def _read_body(
    preview: Preview, kind: str, options: TextOptions, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[Storage, Names]:
    """Choose the columns, read them, check the guesses against all rows, and build the storage."""
    if not preview.rows:
        return _empty(preview, shape), None
    is_edges = kind == "edges"
    guesses_ids = is_edges and options.ids is None
    rank = options.ndim or (None if shape is None else len(shape))
    guesses_columns = is_edges and rank in (None, 2) and options.columns is None
    if options.columns is not None:
        choice = column_choice.choose_listed(preview, options.columns)
    elif guesses_columns:
        choice = column_choice.choose_ids_and_weight(preview, is_matrix=rank == 2)
    else:
        choice = column_choice.choose_all_but_index(preview, 0 if kind == "table" else rank)
    positions = choice.positions
    if kind == "table" or (guesses_ids and len(positions) == 1):
        return _read_values(preview, positions, dtype, options), None
    if rank is None:
        rank = max(len(positions) - 1, 2 if is_edges else 1)
    if len(positions) not in (rank, rank + 1) or rank > MAX_RANK or not rank:
        cause = f"{len(positions)} columns are not {rank} ids and an optional value."
        raise preview.fault(f"{cause} Choose with columns= and ndim=.")

    ids, is_graph = positions[:rank], is_edges and rank == 2
    is_named = [options.ids == "names" or (guesses_ids and preview.is_text(p)) for p in ids]
    if is_graph:
        is_named = [any(is_named)] * 2
    columns = [_id_column(preview, p, x, is_edges) for p, x in zip(ids, is_named, strict=True)]
    for position in positions[rank:]:
        advice = _value_advice(preview, *choice) if is_edges else ""
        columns.append(_value_column(preview, position, dtype, advice))
    table = _table(preview, columns, seeks_padded_ids=guesses_ids)
    arrays = table.read()
    values = arrays[rank] if len(arrays) > rank else np.ones(len(arrays[0]), np.int64)
    coords, names = number_names(arrays[:rank], is_named, is_graph)

    copy = first_row.find_header_copy(preview, ids, coords, names) if all(is_named) else None
    if copy is not None:
        if preview.dialect.repeated_header is not None:
            raise table.fault("the header is repeated in another spelling. Remove the line.", copy)
        return _read_body(preview.without_repeated_header(), kind, options, shape, dtype)
    base = int(kind == "tns" if options.base is None else options.base)
    refuse_skipped_rows(preview, table.comments, names)
    refuse_merged_ids(table, coords, is_graph)
    if is_edges and options.header is None:
        is_by_label = any(isinstance(item, str) for item in options.columns or ())
        if names is None and list(positions) == list(range(preview.width)):
            first_row.refuse_numbered_labels(table, preview, arrays, base)
        elif all(is_named) and is_graph and not is_by_label:
            first_row.refuse_possible_entry(preview, coords, names)
    if all(is_named) and preview.may_start_with_header:
        first_row.refuse_possible_header(table, preview, coords, is_graph)
    if options.ids is None and names is not None:
        refuse_missing_names(table, coords, names)
    if guesses_columns:
        refuse_doubtful_columns(preview, choice, [*coords, *arrays[rank:]], is_named)

    for column in itertools.compress(coords, is_named):
        column += base  # so that one check serves names and numbers alike
    advice = " Set the first id with base=" + (" or the extents with shape=." if shape else ".")
    extents = rebase(table, coords, base, shape, advice)
    if shape is None:
        shape = (max(extents),) * 2 if is_graph else tuple(extents)
    return from_entries(shape, coords, values), names


def _empty(preview: Preview, shape: tuple[int, ...] | None) -> Storage:
    lines = itertools.islice(preview.file.lines(), MOST_COMMENTS)
    refuse_skipped_rows(preview, [x.raw for x in lines if x.number >= preview.body_line], None)
    if shape is None:
        raise preview.fault("it has no entries. For an empty tensor, pass shape=.")
    return from_entries(shape, [np.empty(0, np.int32)] * len(shape), np.empty(0, np.int64))


def _read_values(
    preview: Preview, positions: Positions, dtype: Any, options: TextOptions
) -> Storage:
    """A dense matrix with a row a line, or a vector if there is one column."""
    if preview.width == 1:
        _refuse_empty_cell(preview.file, (options.skip_rows or 0) + 1)
    table = _table(preview, [_value_column(preview, position, dtype) for position in positions])
    arrays = table.read()
    if options.header is None:
        first_row.refuse_numbered_table(table, preview, arrays)
    return dense_storage(arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=1))


def _refuse_empty_cell(file: TextFile, line: int) -> None:
    """Refuse `""`, a missing value in a single column. Skipping it would shift the rest."""
    for block in file.blocks(line):
        if b'""' in block and (found := _EMPTY_CELL.search(block)):
            place = line + count_lines(block[: found.start()])
            raise file.fault("the value is empty. Fill it in, or pass skip_rows=.", place)
        line += count_lines(block)


def _id_column(preview: Preview, position: int, is_named: bool, is_edges: bool) -> Column:
    holds = Holds.NAME if is_named else Holds.INDEX
    advice = _ID_ADVICE if is_edges and not is_named else ""
    return Column(position, holds, "id", advice, preview.attribute(position))


def _value_column(preview: Preview, position: int, dtype: Any, advice: str = "") -> Column:
    holds = Holds.NUMBER
    if dtype is not None and dtype.kind in "iu":
        holds = Holds.UNSIGNED if dtype == np.uint64 else Holds.INTEGER
    elif (preview.dialect.decimal or ".") in "".join(preview.cells(position)):
        holds = Holds.REAL
    return Column(position, holds, "value", advice, preview.attribute(position))


def _value_advice(preview: Preview, positions: Positions, weight_is_named: bool) -> str:
    """The ways to read a file in which some value is no number."""
    *ids, value = positions
    without = preview.option(ids)
    if preview.is_text(value) and not weight_is_named:
        return f" If it is an id, pass ndim={len(ids) + 1}; to leave it out, {without}."
    rank = "" if len(ids) == 2 else f" and ndim={len(ids)}"
    return f" Mend it, or pass {without}{rank} to leave out the values."


def _table(preview: Preview, columns: Sequence[Column], seeks_padded_ids: bool = False) -> Table:
    """The body. A fault in its first row comes with the option that makes that line no row."""
    cells, advice = preview.rows[0], ""
    skip = f" If the line is no row, pass skip_rows={preview.first_line}"
    is_text = not any(map(is_value_or_marker, cells))
    if preview.header is not None:
        advice = f"{skip} and columns={[x.position for x in columns]}." if is_text else ""
    elif len(cells) != preview.width:
        advice = f"{skip}." if words_in(preview.rows[1:]).isdisjoint(cells) else ""
    elif is_text or not all(map(is_value_or_missing, cells)):
        advice = " If the line is a header, pass header=True."
    body = preview.file, preview.body_line, preview.dialect, preview.width
    return Table(*body, columns, advice, seeks_padded_ids)
