"""Reading edge lists, coordinate lists, FROSTT tensors and plain tables of values."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.io.formats.entries import from_entries, rebase
from galley_mlir.io.layout.choosing import (
    choose_all_but_index,
    choose_ids_and_weight,
    choose_listed,
)
from galley_mlir.io.layout.columns import Choice, Columns
from galley_mlir.io.layout.first_row import (
    find_header_copy,
    refuse_numbered_labels,
    refuse_numbered_table,
    refuse_possible_entry,
    refuse_possible_header,
)
from galley_mlir.io.layout.guesses import refuse_lookalikes
from galley_mlir.io.layout.head import Head
from galley_mlir.io.layout.header import read_head
from galley_mlir.io.layout.marked_rows import refuse_marked_rows
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import Text, count_lines
from galley_mlir.io.text.cells import Column, Holds
from galley_mlir.io.text.dialect import is_missing, is_value
from galley_mlir.io.text.names import Names, number_names, refuse_missing_names
from galley_mlir.io.text.spellings import refuse_merged_ids
from galley_mlir.io.text.table import Table
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import MAX_RANK

_EMPTY_CELL = re.compile(rb'(?<![^\r\n])""(?![^\r\n])')
_MOST_COMMENTS = 1000
_ID_ADVICE = " If ids are names, pass ids='names'; for a table of values, kind='table'."


def read_coordinate_list(
    text: Text, kind: str, options: TextOptions, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[Storage, Names]:
    """The tensor of an `edges`, `tns` or `table` file, and the names of its ids if it has any."""
    may_have_names = options.ids == "names" or (kind == "edges" and options.ids is None)
    head = read_head(text, options, may_have_names)
    if kind == "edges" and options.columns is not None and head.labels is None:
        head = replace(head, dialect=replace(head.dialect, has_spare_weights=True))
    return _read_body(text, head, kind, options, shape, dtype)


def _read_body(
    text: Text,
    head: Head,
    kind: str,
    options: TextOptions,
    shape: tuple[int, ...] | None,
    dtype: Any,
) -> tuple[Storage, Names]:
    if not head.rows:
        lines = itertools.islice(text.lines(), _MOST_COMMENTS)
        refuse_marked_rows(text, head, [x.raw for x in lines if x.number >= head.body_line], None)
        if shape is None:
            raise text.source.fault(
                "it has no entries. For an empty tensor, pass shape=.", head.first_line
            )
        return from_entries(
            shape, [np.empty(0, np.int32)] * len(shape), np.empty(0, np.int64)
        ), None
    rank = options.ndim or (None if shape is None else len(shape))
    found = Columns(text.source, head)
    is_inferred = kind == "edges" and rank in (None, 2) and options.columns is None
    if options.columns is not None:
        choice = choose_listed(found, options.columns)
    elif is_inferred:
        choice = choose_ids_and_weight(found, is_matrix=rank == 2)
    else:
        choice = choose_all_but_index(found, 0 if kind == "table" else rank)
    positions = choice.positions
    if kind == "table" or (kind == "edges" and len(positions) == 1 and options.ids is None):
        return _read_values(text, found, positions, dtype, options), None
    if rank is None:
        rank = max(len(positions) - 1, 2 if kind == "edges" else 1)
    if len(positions) not in (rank, rank + 1) or rank > MAX_RANK or not rank:
        cause = f"{len(positions)} columns are not {rank} ids and an optional value."
        raise text.source.fault(f"{cause} Choose with columns= and ndim=.", head.first_line)
    guesses_ids = kind == "edges" and options.ids is None
    is_graph = kind == "edges" and rank == 2
    is_named = [
        options.ids == "names" or (guesses_ids and found.is_text(position))
        for position in positions[:rank]
    ]
    if is_graph:
        is_named = [any(is_named)] * 2
    columns = [
        _id_column(found, position, named, kind)
        for position, named in zip(positions, is_named, strict=False)
    ]
    for position in positions[rank:]:
        advice = _value_advice(found, choice) if kind == "edges" else ""
        columns.append(_value_column(found, position, dtype, advice))
    table = _table(text, found, columns)
    table.seeks_padded_ids = guesses_ids
    arrays = table.read()
    values = arrays[rank] if len(arrays) > rank else np.ones(len(arrays[0]), np.int64)
    coords, names = number_names(arrays[:rank], is_named, is_graph)
    copy = find_header_copy(head, positions[:rank], coords, names) if all(is_named) else None
    if copy is not None:
        if head.dialect.header is not None:
            raise table.fault("the header is repeated in another spelling. Remove the line.", copy)
        return _read_body(text, head.without_repeated_header(), kind, options, shape, dtype)
    base = (1 if kind == "tns" else 0) if options.base is None else int(options.base)
    refuse_marked_rows(text, head, table.comments, names)
    refuse_merged_ids(table, coords, is_graph)
    if kind == "edges" and options.header is None:
        is_by_label = any(isinstance(item, str) for item in options.columns or ())
        if names is None and list(positions) == list(range(head.width)):
            refuse_numbered_labels(table, found, arrays, base)
        elif all(is_named) and is_graph and not is_by_label:
            refuse_possible_entry(found, coords, names)
    if all(is_named) and head.may_start_with_header:
        refuse_possible_header(table, head, coords, is_graph)
    if options.ids is None and names is not None:
        refuse_missing_names(table, coords, names)
    if is_inferred:
        refuse_lookalikes(found, choice, [*coords, *arrays[rank:]], is_named)
    for column, named in zip(coords, is_named, strict=True):
        if named:
            column += base  # so that one check serves names and numbers alike
    advice = " Set the first id with base=" + (" or the extents with shape=." if shape else ".")
    extents = rebase(table, coords, base, shape, advice)
    if shape is None:
        shape = (max(extents),) * 2 if is_graph else tuple(extents)
    return from_entries(shape, coords, values), names


def _id_column(found: Columns, position: int, is_named: bool, kind: str) -> Column:
    holds = Holds.NAME if is_named else Holds.INDEX
    advice = _ID_ADVICE if kind == "edges" and not is_named else ""
    return Column(position, holds, "id", advice, found.attribute(position))


def _table(text: Text, found: Columns, columns: Sequence[Column]) -> Table:
    """The body. A fault in its first row comes with the option that makes that line no row."""
    head, advice = found.head, ""
    cells, skip = head.rows[0], f"skip_rows={head.first_line}"
    is_text = not any(is_value(cell) or (cell and is_missing(cell)) for cell in cells)
    if head.labels is None and len(cells) != head.width:
        names = {cell for row in head.rows[1:] for cell in row if not is_value(cell)}
        advice = f" If the line is no row, pass {skip}." if names.isdisjoint(cells) else ""
    elif head.labels is None and (is_text or not all(is_value(x) or is_missing(x) for x in cells)):
        advice = " If the line is a header, pass header=True."
    elif head.labels is not None and is_text:
        positions = [column.position for column in columns]
        advice = f" If the line is no row, pass {skip} and columns={positions}."
    return Table(text, head.body_line, head.dialect, head.width, columns, advice)


def _value_advice(found: Columns, choice: Choice) -> str:
    """The ways to read a file in which some value is no number."""
    *ids, value = choice.positions
    without = found.option(ids)
    if found.is_text(value) and not choice.weight_is_named:
        return f" If it is an id, pass ndim={len(ids) + 1}; to leave it out, {without}."
    rank = "" if len(ids) == 2 else f" and ndim={len(ids)}"
    return f" Mend it, or pass {without}{rank} to leave out the values."


def _value_column(found: Columns, position: int, dtype: Any, advice: str = "") -> Column:
    holds = Holds.NUMBER
    if dtype is not None and dtype.kind in "iu":
        holds = Holds.UNSIGNED if dtype == np.uint64 else Holds.INTEGER
    elif (found.head.dialect.decimal or ".") in "".join(found.cells(position)):
        holds = Holds.REAL
    return Column(position, holds, "value", advice, found.attribute(position))


def _refuse_empty_cell(text: Text, skipped: int) -> None:
    """A missing value in a single column is written as "". Skipping it would shift the rest."""
    line = skipped + 1
    for block in text.blocks(line):
        if b'""' in block and (found := _EMPTY_CELL.search(block)):
            place = line + count_lines(block[: found.start()])
            raise text.source.fault("the value is empty. Fill it in, or pass skip_rows=.", place)
        line += count_lines(block)


def _read_values(
    text: Text, found: Columns, positions: Sequence[int], dtype: Any, options: TextOptions
) -> Storage:
    """A dense matrix with a row a line, or a vector if there is one column."""
    if found.head.width == 1:
        _refuse_empty_cell(text, options.skip_rows or 0)
    columns = [_value_column(found, position, dtype) for position in positions]
    table = _table(text, found, columns)
    arrays = table.read()
    if options.header is None:
        refuse_numbered_table(table, found.head, arrays)
    return dense_storage(arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=1))
