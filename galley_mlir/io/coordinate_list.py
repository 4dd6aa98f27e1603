"""Reading edge lists, coordinate lists, FROSTT tensors and plain tables of values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.cells import Column, Holds, as_arrow, as_numpy, shown
from galley_mlir.io.entries import from_entries, rebase
from galley_mlir.io.head import Head, read_head
from galley_mlir.io.options import TextOptions
from galley_mlir.io.table import Table
from galley_mlir.io.text import Text, count_lines
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import MAX_RANK
from galley_mlir.storage.values import Array

Names = Any
"""Arrow strings for a graph; else a tuple of these, with `None` for ids that are numbers."""

_EMPTY_CELL = re.compile(rb'(?<![^\r\n])""(?![^\r\n])')
_WIDTH_ADVICE = " If the lines before the data are not rows, pass skip_rows=."
_ID_ADVICE = " If ids are names, pass ids='names'; for a table of values, kind='table'."


def read_coordinate_list(
    text: Text, kind: str, options: TextOptions, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[Storage, Names]:
    """The tensor of an `edges`, `tns` or `table` file, and the names of its ids if it has any."""
    may_have_names = options.ids == "names" or (kind == "edges" and options.ids is None)
    head = read_head(text, options, may_have_names)
    if not head.rows:
        if shape is None:
            raise text.source.fault(
                "it has no entries. For an empty tensor, pass shape=.", head.first_line
            )
        return from_entries(
            shape, [np.empty(0, np.int32)] * len(shape), np.empty(0, np.int64)
        ), None
    rank = options.ndim or (None if shape is None else len(shape))
    positions = _positions(head, options, text)
    may_be_graph = kind == "edges" and rank in (None, 2) and options.columns is None
    if may_be_graph and (edge_columns := head.edge_columns()):
        positions, rank = edge_columns, 2
    if kind == "table" or (kind == "edges" and len(positions) == 1 and options.ids is None):
        return _read_values(text, head, positions, dtype, options.skip_rows or 0), None
    if rank is None:
        rank = max(len(positions) - 1, 2 if kind == "edges" else 1)
    if len(positions) not in (rank, rank + 1) or rank > MAX_RANK or not rank:
        cause = f"{len(positions)} columns are not {rank} ids and an optional value."
        raise text.source.fault(f"{cause} Choose with columns= and ndim=.", head.first_line)
    is_graph = kind == "edges" and rank == 2
    is_named = [
        may_have_names and (options.ids == "names" or not head.is_numeric(position))
        for position in positions[:rank]
    ]
    if is_graph:
        is_named = [any(is_named)] * 2
    advice = _ID_ADVICE if kind == "edges" else ""
    columns = [
        Column(position, Holds.NAME, "id") if named else Column(position, Holds.INDEX, "id", advice)
        for position, named in zip(positions, is_named, strict=False)
    ]
    advice = f" If it is an id, pass ndim={rank + 1}; to leave it out, columns=."
    columns += [_value_column(head, position, dtype, advice) for position in positions[rank:]]
    table = Table(text, head.first_line, head.dialect, head.width, columns, _WIDTH_ADVICE)
    arrays = table.read()
    values = arrays[rank] if len(arrays) > rank else np.ones(len(arrays[0]), np.int64)
    coords, names = _number_names(arrays[:rank], is_named, is_graph)
    if all(is_named) and not head.header_is_certain:
        _refuse_possible_header(table, head, coords, is_graph)
    base = (1 if kind == "tns" else 0) if options.base is None else int(options.base)
    for column, named in zip(coords, is_named, strict=True):
        if named:
            column += base  # so that one check serves names and numbers alike
    advice = " Set the first id with base=" + (" or the extents with shape=." if shape else ".")
    extents = rebase(table, coords, base, shape, advice)
    if shape is None:
        shape = (max(extents),) * 2 if is_graph else tuple(extents)
    return from_entries(shape, coords, values), names


def _positions(head: Head, options: TextOptions, text: Text) -> list[int]:
    """The columns to read, ids first."""
    if options.columns is None:
        return head.filled_columns() or [0]
    labels = [label.casefold() for label in head.header or ()]
    positions = []
    for wanted in options.columns:
        if isinstance(wanted, str):
            position = labels.index(wanted.casefold()) if wanted.casefold() in labels else -1
        else:
            position = int(wanted)
        if not 0 <= position < head.width or position in positions:
            known = ", ".join(map(shown, head.header)) if head.header else f"0 to {head.width - 1}"
            cause = f"columns= asks for {wanted!r}, but may name each of {known} once."
            raise text.source.fault(cause, head.first_line)
        positions.append(position)
    return positions


def _value_column(head: Head, position: int, dtype: Any, advice: str = "") -> Column:
    cells = head.cells(position)
    holds = Holds.NUMBER
    if dtype is not None and dtype.kind in "iu":
        holds = Holds.UNSIGNED if dtype == np.uint64 else Holds.INTEGER
    elif (head.dialect.decimal or ".") in "".join(cells):
        holds = Holds.REAL
    if any("," in cell for cell in cells) or head.is_numeric(position):
        advice = ""
    return Column(position, holds, "value", advice)


def _refuse_empty_cell(text: Text, skipped: int) -> None:
    """A missing value in a single column is written as "". Skipping it would shift the rest."""
    line = skipped + 1
    for block in text.blocks(line):
        if b'""' in block and (found := _EMPTY_CELL.search(block)):
            place = line + count_lines(block[: found.start()])
            raise text.source.fault("the value is empty. Fill it in, or pass skip_rows=.", place)
        line += count_lines(block)


def _read_values(
    text: Text, head: Head, positions: Sequence[int], dtype: Any, skipped: int
) -> Storage:
    """A dense matrix with a row a line, or a vector if there is one column."""
    if head.width == 1:
        _refuse_empty_cell(text, skipped)
    columns = [_value_column(head, position, dtype) for position in positions]
    arrays = Table(text, head.first_line, head.dialect, head.width, columns, _WIDTH_ADVICE).read()
    return dense_storage(arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=1))


def _number_names(
    ids: list[Any], is_named: Sequence[bool], is_graph: bool
) -> tuple[list[Array], Names]:
    """Names are numbered as they first appear. A graph's two columns share one numbering."""
    if not any(is_named):
        return ids, None
    if not is_graph:
        pairs = [_encode(c) if named else (c, None) for c, named in zip(ids, is_named, strict=True)]
        return [codes for codes, _ in pairs], tuple(names for _, names in pairs)
    codes, found = _encode(pa.chunked_array(ids[0].chunks + ids[1].chunks, pa.string()))
    ends = codes.reshape(2, -1)
    first_seen = np.full(len(found), codes.size)
    for side, column in enumerate(ends):
        np.minimum.at(first_seen, column, np.arange(side, codes.size, 2))
    order = first_seen.argsort()
    numbers = np.empty(len(found), codes.dtype)
    numbers[order] = np.arange(len(found))
    return list(numbers[ends]), found.take(as_arrow(order))


def _encode(names: Any) -> tuple[Array, Any]:
    chunks = pc.dictionary_encode(names.cast(pa.large_string())).chunks
    return np.concatenate([as_numpy(chunk.indices) for chunk in chunks]), chunks[-1].dictionary


def _refuse_possible_header(
    table: Table, head: Head, coords: Sequence[Array], is_graph: bool
) -> None:
    """A first row of names that never recur may be a header as well as an entry."""
    for column in coords:
        later = coords if is_graph else [column]
        if len(column) == 1 or any((other[1:] == column[0]).any() for other in later):
            return
    row = shown(" ".join(head.rows[0]))
    raise table.fault(f"{row} may be a header or an entry. Pass header=True or header=False.", 0)
