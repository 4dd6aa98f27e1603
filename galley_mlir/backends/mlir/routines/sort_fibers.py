"""Sorts each fiber of a tensor along one axis. Unstored entries take part, but are not visited.

In a sorted sparse fiber, the entries that come before the fill stand at the front and the others at
the back. Fibers are taken a block at a time, so that the working arrays stay in the cache.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON, Format
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.verbs import Sort
from galley_mlir.storage.assemble import assemble
from galley_mlir.storage.convert import dense_view
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import INT64, Level, index_dtype_for, walk_tree, with_index_dtype
from galley_mlir.storage.sorts.stable_order import order_of_rows, stable_order
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS, Array, differs

BLOCK = 1 << 15
"""The entries that are sorted at once, unless one fiber has more."""

_WORKING_BYTES = 64
"""For each entry of a block."""


def sort_fibers(source: Storage, axis: int, count: int, verb: Sort) -> Storage:
    """The first `count` values of each sorted fiber, or their positions."""
    shape = (*source.shape[:axis], count, *source.shape[axis + 1 :])
    format = sorted_format(source, axis, verb)
    fill = np.int64(0) if verb.positions else source.fill
    given_sparse = source.given_sparse and not verb.positions
    if not math.prod(shape):
        nothing = [np.empty(0, INT64)] * len(shape), np.empty(0, fill.dtype)
        return assemble(shape, format, *nothing, fill, is_sorted=True, given_sparse=given_sparse)
    if source.format.is_dense:
        rows = dense_view(source).transpose(format.order).reshape(-1, source.shape[axis])
        values = (_dense_positions if verb.positions else _dense_values)(rows, count, verb)
    else:
        layout = _layout(format)
        source = source.layout(layout) if source.persistent else source.converted(layout)
        if not verb.positions:
            return _sparse_values(source, shape, verb)
        values = _sparse_positions(source, count, verb)
    levels = tuple(Level(shape[dimension]) for dimension in format.order)
    return Storage(shape, format, levels, values.reshape(-1), fill, given_sparse)


def sorted_format(source: Summary, axis: int, verb: Sort) -> Format:
    """The format of the result, whose last level holds the axis. A full one is dense instead."""
    levels, own = source.format
    order = (*(dimension for dimension in own if dimension != axis), axis)
    if verb.positions or source.format.is_dense:
        return Format((DENSE,) * len(order), order)
    if order == own and levels[-1] != DENSE and SINGLETON not in levels:
        return Format(tuple(x if x == DENSE else COMPRESSED for x in levels), order)
    return sparse_format(source.shape, source.nnz, order)


def sorting_bytes(source: Storage, axis: int, count: int, verb: Sort) -> int:
    """A bound on the memory that `sort_fibers` holds at once, its result included."""
    format, extent = sorted_format(source, axis, verb), source.shape[axis]
    size = math.prod(source.shape) // max(extent, 1) * count
    item = INT64.itemsize if verb.positions else source.dtype.itemsize
    positions = source.levels[-1].positions if format.order == source.format.order else None
    longest = extent if positions is None else int(np.diff(positions).max(initial=0))
    block = min(source.stored, BLOCK + longest)
    if source.format.is_dense:
        each = _WORKING_BYTES if verb.positions else item * (count < extent or verb.descending)
        copy = source.nbytes * (format.order != source.format.order)
        return size * item + block * each + copy
    working = source.layout_bytes(_layout(format)) + block * _WORKING_BYTES
    if verb.positions:
        return working + size * item + min(size, BLOCK + count) * _WORKING_BYTES
    return working + 2 * source.nbytes + min(source.stored, size) * 8 * len(source.shape)


def _layout(format: Format) -> Format:
    """How a sparse tensor is read for a result of this format."""
    return Format((*format.levels[:-1], COMPRESSED), format.order)


def _dense_values(rows: Array, count: int, verb: Sort) -> Array:
    if count == rows.shape[1] and not verb.descending:
        result = np.array(rows, order="C")
        result.sort()
        return result
    result, extent = np.empty((len(rows), count), rows.dtype), rows.shape[1]
    for block in _even_blocks(rows):
        values = np.array(rows[block], order="C")
        if 4 * count < extent:
            values.partition(extent - count if verb.descending else count - 1)
            values = values[:, -count:] if verb.descending else values[:, :count]
        values.sort()
        result[block] = (values[:, ::-1] if verb.descending else values)[:, :count]
    return result


def _dense_positions(rows: Array, count: int, verb: Sort) -> Array:
    if rows.shape == (1, count):
        return order_of_rows(rows, verb.descending)
    result = np.empty((len(rows), count), INT64)
    for block in _even_blocks(rows):
        result[block] = order_of_rows(rows[block], verb.descending)[:, :count]
    return result


def _even_blocks(rows: Array) -> Iterator[slice]:
    step = max(BLOCK // rows.shape[1], 1)
    return (slice(start, start + step) for start in range(0, len(rows), step))


class _SortedBlock:
    """Some consecutive fibers of a sparse tensor, without any stored fills.

    Attributes:
        values, coordinates: The entries as they are stored.
        lengths, starts: For each fiber, how many entries it has, and where they begin.
        leading: For each fiber, how many of its entries come before the fill.
    """

    def __init__(self, source: Storage, fibers: slice, descending: bool) -> None:
        self.extent, positions, coordinates = source.levels[-1]
        bounds = positions[fibers.start : fibers.stop + 1].astype(INT64)
        entries = slice(bounds[0], bounds[-1])
        self.values, self.coordinates = source.values[entries], coordinates[entries]
        bounds -= bounds[0]
        if not (kept := differs(self.values, source.fill)).all():
            self.values, self.coordinates = self.values[kept], self.coordinates[kept]
            bounds = _counts_before(kept, bounds)
        self.starts, self.lengths = bounds[:-1], np.diff(bounds)
        self._descending = descending
        leads = _is_below(self.values, source.fill) != descending
        self.leading = self.lengths if leads.all() else np.diff(_counts_before(leads, bounds))

    def order(self) -> Array:
        """The permutation that sorts each fiber's entries."""
        return stable_order(self.values, self.lengths, self._descending)

    def ranks(self) -> Array:
        """For each entry, how many of its fiber's entries are before it."""
        return np.arange(len(self.values)) - self.starts.repeat(self.lengths)

    def places(self) -> Array:
        """Where each entry stands in its sorted fiber, with the entries taken in `order`."""
        places = self.ranks()
        if self.leading is not self.lengths:
            trails = places >= self.leading.repeat(self.lengths)
            places += trails * (self.extent - self.lengths).repeat(self.lengths)
        return places

    def fills_just(self, count: int) -> bool:
        """Whether each fiber's entries take exactly its first `count` places, as after a top-k."""
        return self.leading is self.lengths and bool((self.lengths == count).all())


def _counts_before(marks: Array, bounds: Array) -> Array:
    """How many marks are set before each of the bounds."""
    totals = np.zeros(len(marks) + 1, INT64)
    np.cumsum(marks, out=totals[1:])
    return totals[bounds]


def _is_below(values: Array, fill: Any) -> Array:
    """Which values come before the fill in NumPy's order. None equals it."""
    if values.dtype.kind == "c":
        return np.searchsorted(fill.reshape(1), values) == 0
    return values < fill if fill == fill else np.ones(len(values), bool)


def _sorted_blocks(source: Storage, verb: Sort, most: int) -> Iterator[tuple[slice, _SortedBlock]]:
    """The fibers in blocks of about `BLOCK` entries, and of at `most` so many fibers."""
    positions = source.levels[-1].positions
    fibers = len(positions) - 1
    cuts = positions.searchsorted(np.arange(BLOCK, source.stored, BLOCK, dtype=positions.dtype))
    for start, stop in itertools.pairwise(
        sorted({*cuts.tolist(), *range(0, fibers, most), fibers})
    ):
        yield slice(start, stop), _SortedBlock(source, slice(start, stop), verb.descending)


def _sparse_values(source: Storage, shape: tuple[int, ...], verb: Sort) -> Storage:
    (*upper, last), format = source.levels, source.format
    count = shape[format.order[-1]]
    room = min(source.stored, (len(last.positions) - 1) * count)
    values, coordinates = np.empty(room, source.dtype), np.empty(room, index_dtype_for(count))
    positions = np.zeros(len(last.positions), INT64)
    for fibers, block in _sorted_blocks(source, verb, BLOCK):
        ends = block.starts + block.lengths
        if block.fills_just(count):
            found = _dense_values(block.values.reshape(-1, count), count, verb).reshape(-1)
            places = np.tile(np.arange(count, dtype=coordinates.dtype), len(ends))
        else:
            found, places = block.values.take(block.order()), block.places()
            if not (kept := places < count).all():
                found, places, ends = found[kept], places[kept], _counts_before(kept, ends)
        start = positions[fibers.start]
        positions[1:][fibers] = start + ends
        values[start : start + len(found)], coordinates[start : start + len(found)] = found, places
    stored = int(positions[-1])
    if stored == math.prod(shape):
        levels = tuple(Level(shape[dimension]) for dimension in format.order)
        dense = Format((DENSE,) * len(shape), format.order)
        return Storage(shape, dense, levels, values, ZEROS[values.dtype], source.given_sparse)
    if stored < room:
        values, coordinates = values[:stored].copy(), coordinates[:stored].copy()
    levels = (*upper, Level(count, positions, coordinates))
    if stored == source.stored or COMPRESSED not in format.levels[:-1]:
        levels = with_index_dtype(levels, source.index_dtype)
        return Storage(shape, format, levels, values, source.fill, source.given_sparse)
    # A compressed level lists no fiber that has become empty.
    columns = walk_tree(levels, values)
    coords = [columns[format.order.index(dimension)] for dimension in range(len(shape))]
    return assemble(
        shape, format, coords, values, source.fill, is_sorted=True, given_sparse=source.given_sparse
    )


def _sparse_positions(source: Storage, count: int, verb: Sort) -> Array:
    result = np.empty((len(source.levels[-1].positions) - 1, count), INT64)
    for fibers, block in _sorted_blocks(source, verb, max(4 * BLOCK // count, 1)):
        rows, found = result[fibers], block.coordinates.take(block.order())
        if block.fills_just(count):
            rows[...] = found.reshape(rows.shape)
            continue
        starts = np.arange(0, rows.size, count).repeat(block.lengths)
        if block.leading.min() < count:
            # The t-th unstored position is t plus the entries with at most t unstored before them.
            passed = block.coordinates - block.ranks() + block.leading.repeat(block.lengths)
            marks = np.bincount((starts + passed)[passed < count], minlength=rows.size)
            np.cumsum(marks.reshape(rows.shape) + 1, axis=1, out=rows)
            rows -= block.leading[:, None] + 1
        places = block.places()
        kept = places < count
        rows.reshape(-1)[(starts + places)[kept]] = found[kept]
    return result
