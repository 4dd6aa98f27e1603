"""Columns of keys in the format of a one-hot table: a 1 in each row, at that row's keys.

A column is the coordinates of a level as it stands. The table's positions and values are the same
for all columns, so tables share them, and kernels read neither.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.storage.assemble import assemble, dense_array, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.levels import INT32, INT64, Level, index_dtype_for
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, DType, key_limit

_MOST_SHARED = 2**24
"""The most rows for which positions and values outlive the tables that use them."""

_BOOL = np.dtype(bool)
_shared: dict[DType, Array] = {}


def table_format(row_rank: int, order: tuple[int, ...]) -> Format:
    return Format((DENSE,) * row_rank + (COMPRESSED,) * (len(order) - row_rank), order)


def table_bytes(keys: Storage, values: range) -> int:
    """About the memory that `equality_table` takes, with what is used to make it."""
    return keys.stored * 64 if _skips_fills(keys, values) else math.prod(keys.shape) * 17


def lookup_table(columns: Sequence[Storage], extents: Sequence[int]) -> Storage:
    """The table of keys that gather: negative ones count from the end, and the rest must fit."""
    first, *others = columns

    def make() -> Storage:
        keys = [_positions(x, n) for x, n in zip(columns, extents, strict=True)]
        shape = (*first.shape, *extents)
        return _full_table(shape, tuple(range(len(shape))), keys, columns)

    return first.kept(("lookup", *extents), others, make)


def equality_table(keys: Storage, values: range, order: tuple[int, ...]) -> Storage:
    """Where each key equals each of the values, which step by 1.

    The table has the keys' dimensions and then that of the values, at the places in `order`.
    """
    sizes = (*keys.shape, len(values))
    shape = tuple(sizes[order.index(dimension)] for dimension in range(len(order)))

    def make() -> Storage:
        if _skips_fills(keys, values):
            return _sparse_table(keys, values, shape, order)
        column = _flat(keys)
        if not values.start and _fit(keys, column, len(values)):
            return _full_table(shape, order, [column], [keys])
        found = _is_among(column, values)
        dtype = index_dtype_for(max(len(column), len(values)))
        positions = np.zeros(len(column) + 1, dtype)
        np.cumsum(found, out=positions[1:])
        coordinates = _counted_from(column[found], values.start).astype(dtype)
        levels = (*map(Level, keys.shape), Level(len(values), positions, coordinates))
        return _table(shape, table_format(len(keys.shape), order), levels)

    return keys.kept(("equality", values, order), (), make)


def _skips_fills(keys: Storage, values: range) -> bool:
    return not keys.format.is_dense and not _is_among(np.asarray(keys.fill), values)


def _flat(keys: Storage) -> Array:
    return keys.values if keys.format.levels == (DENSE,) else dense_array(keys).reshape(-1)


def _positions(keys: Storage, extent: int) -> Array:
    column = _flat(keys)
    return column if _fit(keys, column, extent) else checked_keys(column, extent)


def _fit(keys: Storage, column: Array, extent: int) -> bool:
    """Whether all keys are in range. Nothing that an earlier call found is trusted with that."""
    is_fresh = keys.format.is_dense and not keys.persistent
    return (keys.key_limit if is_fresh else key_limit(column)) <= extent


def _is_among(keys: Array, values: range) -> Array:
    if keys.dtype.kind in "bf":
        keys = keys.astype(np.float64, copy=False)
        return (keys >= values.start) & (keys < values.stop) & (np.floor(keys) == keys)
    return (keys >= values.start) & (keys < values.stop)


def _counted_from(keys: Array, start: int) -> Array:
    return keys.astype(INT64, copy=False) - start if start else keys


def _sparse_table(
    keys: Storage, values: range, shape: tuple[int, ...], order: tuple[int, ...]
) -> Storage:
    """The table of sparse keys whose fill matches nothing."""
    rows, column = entries(keys)
    found = _is_among(column, values)
    columns = [*(x[found] for x in rows), _counted_from(column[found], values.start)]
    coords = [columns[order.index(dimension)] for dimension in range(len(order))]
    ones = np.ones(len(columns[0]), bool)
    return assemble(shape, sparse_format(shape, len(ones), order), coords, ones, False)


def _full_table(
    shape: tuple[int, ...], order: tuple[int, ...], columns: list[Array], owners: Sequence[Storage]
) -> Storage:
    """The table of keys that all fit. One that will be kept has a narrow copy of them."""
    rows, row_rank = len(columns[0]), len(order) - len(columns)
    dtype, will_last = index_dtype_for(max(rows, *shape)), all(x.persistent for x in owners)
    if not will_last and dtype == INT32 and all(x.itemsize == 8 for x in columns):
        dtype = INT64
    positions = _constant(rows + 1, dtype)
    levels = [Level(shape[dimension]) for dimension in order[:row_rank]]
    for column, dimension in zip(columns, order[row_rank:], strict=True):
        signed = column.view(dtype) if column.itemsize == dtype.itemsize else column
        levels.append(Level(shape[dimension], positions, signed.astype(dtype, copy=will_last)))
    table = _table(shape, table_format(row_rank, order), tuple(levels))
    table.note_units(range(row_rank, len(order)))
    return table


def _table(shape: tuple[int, ...], format: Format, levels: tuple[Level, ...]) -> Storage:
    return true_at(shape, format, levels, len(levels[-1].coordinates))


def true_at(
    shape: tuple[int, ...], format: Format, levels: tuple[Level, ...], count: int
) -> Storage:
    """The booleans that are true at each of the `count` entries of these levels."""
    table = Storage(shape, format, levels, _constant(count, _BOOL), np.False_, True)
    table.nnz = count
    return table


def _constant(count: int, dtype: DType) -> Array:
    """So many trues, or the numbers from 0, which nothing may change."""
    known = _shared.get(dtype)
    if known is None or len(known) < count:
        known = np.ones(count, dtype) if dtype == _BOOL else np.arange(count, dtype=dtype)
        known.flags.writeable = False
        if count <= _MOST_SHARED + 1:
            _shared[dtype] = known
    return known[:count]
