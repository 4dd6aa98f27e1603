"""Selects from a sparse storage: chooses the layout to read, and builds the result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.storage.assemble import assemble, unravel
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import INT64, Level, index_dtype_for, walk_tree, with_index_dtype
from galley_mlir.storage.selection.descent import Descent, Reading, with_only
from galley_mlir.storage.selection.matching import match_entries
from galley_mlir.storage.selection.spans import SpanLoops
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_PASSES_A_SORT = 16
"""Sorting an entry of the result takes as long as passing over so many of the source."""


def select_sparse(
    source: Storage, readings: Sequence[Reading], shape: tuple[int, ...], loops: SpanLoops
) -> Storage:
    """What the readings select, one for each dimension.

    The result's levels follow the source's own order, whichever layout is read, so that later
    sums do not depend on what the source has kept.
    """
    order = tuple(dict.fromkeys([axis for d in source.format.order for axis in readings[d].axes]))
    layout = _best_layout(source, readings)
    found = Descent(layout, readings, loops)
    values = found.values
    if len(values) and shape and found.is_canonical and found.axes == [(x,) for x in order]:
        format = sparse_format(shape, len(values), order)
        return _from_tree(source, shape, format, found.levels, values)
    loops.require(len(values) * (24 + 12 * len(found.axes) + 2 * values.itemsize))
    columns = [np.empty(0, INT64)] * len(shape)
    if len(values):
        columns, values = _entries(found, readings, shape, loops)
    format = sparse_format(shape, len(values), order)
    return assemble(shape, format, columns, values, source.fill, given_sparse=source.given_sparse)


def _best_layout(source: Storage, readings: Sequence[Reading]) -> Storage:
    """The source, or a sparse layout that it keeps of whose first level far less is read."""

    def cost(layout: Storage) -> float:
        first = layout.format.order[0]
        share = len(readings[first].keys) / source.shape[first]
        return share if layout is source else share * _PASSES_A_SORT

    kept = [x for x in source.kept_layouts() if x.stored == source.stored and not x.format.is_dense]
    return min([source, *kept], key=cost) if kept else source


def _from_tree(
    source: Storage, shape: tuple[int, ...], format: Format, levels: list[Level], values: Array
) -> Storage:
    """The storage of a tree in order: dense levels are compressed, and childless nodes dropped."""
    count = len(values)
    keeps_root = format.levels[0] == DENSE and levels[0].coordinates is None
    used: Array | None = None
    for depth in range(len(levels) - 1, keeps_root - 1, -1):
        level = levels[depth]
        parents = count // level.size if level.coordinates is None else len(level.positions) - 1
        if used is not None or level.coordinates is None:
            level = with_only(level, np.arange(count) if used is None else used, count)
        count, used = parents, None
        if depth > keeps_root:
            size, positions, coordinates = level
            (occupied,) = (positions[1:] > positions[:-1]).nonzero()
            if len(occupied) < parents:
                used = occupied
                level = Level(size, np.append(positions.take(used), positions[-1]), coordinates)
        levels[depth] = level
    tree = with_index_dtype(levels, index_dtype_for(max(len(values), *shape)))
    if keeps_root or format.levels[0] != DENSE:
        return Storage(shape, format, tree, values, source.fill, source.given_sparse)
    own = Format((COMPRESSED,) * len(shape), format.order)
    return Storage(shape, own, tree, values, source.fill, source.given_sparse).converted(format)


def _entries(
    found: Descent, readings: Sequence[Reading], shape: tuple[int, ...], loops: SpanLoops
) -> tuple[list[Array], Array]:
    """The coordinates and values of the result, once the readings that were put off are done."""
    values = found.values
    columns = dict(zip(found.axes, walk_tree(found.levels, values), strict=True))
    for axes in dict.fromkeys(x.axes for d, x in enumerate(readings) if (~d,) in columns):
        members = [d for d, reading in enumerate(readings) if reading.axes == axes]
        keys = [np.asarray(readings[d].keys) for d in members]
        kept, places = match_entries([columns.pop((~d,)) for d in members], keys, loops)
        loops.require(len(kept) * (24 + 12 * len(shape) + 2 * values.itemsize))
        values = values.take(kept)
        columns = {own: column.take(kept) for own, column in columns.items()} | {axes: places}
    by_axis: dict[int, Array] = {}
    for axes, column in columns.items():
        parts = unravel(column, [shape[axis] for axis in axes]) if len(axes) > 1 else [column]
        by_axis.update(zip(axes, parts, strict=True))
    return [by_axis[axis] for axis in range(len(shape))], values
