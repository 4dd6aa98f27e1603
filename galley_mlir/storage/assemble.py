"""Builds storages from entries or dense arrays, and back. It does not check its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from galley_mlir.ir.formats import DENSE, Format, dense_format
from galley_mlir.storage.convert import dense_values, dense_view, entries_in, shaped
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import INT32, INT64, Level, build_tree
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.sorting import inspect_order, sort_entries, sum_duplicates
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS, Array, DType, native_values


def assemble(
    shape: tuple[int, ...],
    format: Format,
    coords: Sequence[Array],
    values: Array,
    fill: Any,
    *,
    is_sorted: bool = False,
    is_unique: bool = True,
    given_sparse: bool = True,
) -> Storage:
    """A storage of the entries, which may share their buffers but never changes them.

    `coords` has one array a dimension. `is_sorted` promises that the entries are in the order of
    `format.order`. Unless `is_unique`, duplicates are summed in the order given.
    """
    fill = values.dtype.type(fill)
    sizes = [shape[dimension] for dimension in format.order]
    columns = [coords[dimension] for dimension in format.order]
    columns = [c if c.dtype == INT32 else c.astype(INT64, copy=False) for c in columns]
    if columns and not is_sorted:
        is_sorted, is_strict = inspect_order(columns)
        is_unique = is_unique or is_strict
    if not is_sorted:
        working = len(values) * (16 + 4 * len(shape) + values.itemsize)
        require_memory(working, "Sorting the entries", "Free some memory.")
        columns, values = sort_entries(sizes, columns, values)
    if not is_unique:
        columns, values = sum_duplicates(columns, values)
    levels, values = build_tree(format.levels, sizes, columns, values, fill)
    return Storage(shape, format, levels, values, fill, given_sparse)


def empty_storage_like(source: Storage, shape: tuple[int, ...]) -> Storage:
    """A tensor with an extent of 0, and the source's dtype and fill. It is dense if that is."""
    format = dense_format(len(shape)) if source.format.is_dense else sparse_format(shape, 0)
    coords = [np.empty(0, INT64)] * len(shape)
    return assemble(shape, format, coords, np.empty(0, source.dtype), source.fill)


def zeros_storage(shape: tuple[int, ...], dtype: DType) -> Storage:
    """A tensor of zeros that stores nothing, unless it is a scalar."""
    if not shape:
        return dense_storage(np.zeros((), dtype))
    coords = [np.empty(0, INT64)] * len(shape)
    return assemble(shape, sparse_format(shape, 0), coords, np.empty(0, dtype), dtype.type(0))


def entries(storage: Storage, *, drop_fill: bool = False) -> tuple[tuple[Array, ...], Array]:
    """The coordinates by dimension and the values, in stored order. They may share the buffers.

    Stored values equal to the fill are listed too, unless `drop_fill`.
    """
    drop_fill = drop_fill and storage.nnz < storage.stored
    if not drop_fill:
        working = storage.stored * 4 * len(storage.shape)
        require_memory(working, "Listing the tensor's entries", "Free some memory.")
    coords, values = entries_in(storage, range(len(storage.shape)), drop_fill)
    return tuple(coords), values


def dense_storage(
    array: Array, fill: Any = None, given_sparse: bool = False, name: str = "The array"
) -> Storage:
    """A dense storage over the array's buffer if it is C- or F-contiguous, else over a copy."""
    shape = array.shape
    is_fortran = len(shape) > 1 and array.flags.fnc
    format, levels = _dense_layout(shape, is_fortran)
    values = native_values(array.T if is_fortran else array, name)
    if len(shape) != 1:
        values = values.reshape(-1)
    fill = ZEROS[values.dtype] if fill is None else fill
    return Storage(shape, format, levels, values, fill, given_sparse)


@lru_cache(maxsize=256)
def _dense_layout(shape: tuple[int, ...], is_fortran: bool) -> tuple[Format, tuple[Level, ...]]:
    order = tuple(range(len(shape)))[:: -1 if is_fortran else 1]
    return Format((DENSE,) * len(shape), order), tuple([Level(shape[d]) for d in order])


def dense_array(storage: Storage) -> Array:
    """The tensor as a NumPy array: a view if it is stored dense, else a new array."""
    if storage.format.is_dense:
        return dense_view(storage)
    return shaped(dense_values(storage, tuple(range(len(storage.shape)))), storage.shape)


def unravel(linear: Array, sizes: Sequence[int]) -> list[Array]:
    """The coordinates of C-order offsets, which may be Python integers beyond 64 bits."""
    if not len(linear):
        return [np.empty(0, INT64) for _ in sizes]
    if linear.dtype != object:
        linear = linear.astype(INT64, copy=False)
    columns = []
    for size in sizes[:0:-1]:
        quotient = linear // size
        columns.append(linear - quotient * size)
        linear = quotient
    return [column.astype(INT64, copy=False) for column in [linear, *columns[::-1]]][: len(sizes)]
