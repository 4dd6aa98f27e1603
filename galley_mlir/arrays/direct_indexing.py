"""Indexes a `Tensor` by a plain key without building a graph, which would take longer.

A key is plain if it holds only integers, slices and dense arrays, and those are vectors of one
length or the result of `np.ix_`. Any other key, and any that is wrong, takes the general way.
So does any key of a dense tensor but a vector of rows.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from galley_mlir.ir.formats import SINGLETON, dense_format
from galley_mlir.runtime.memory import UNLIMITED
from galley_mlir.runtime.selection import CompiledLoops
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.formats import CSC, CSR
from galley_mlir.storage.ingest import TensorBase
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.selection.descent import Reading
from galley_mlir.storage.selection.points import select_point, select_points
from galley_mlir.storage.selection.rows import select_batch
from galley_mlir.storage.selection.sparse import select_sparse
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_INTEGERS = {int, np.int64, np.int32}
_ALL = slice(None)


def index_directly(source: Storage, entries: tuple[Any, ...]) -> Storage | None:
    """The source under a key, or None if that is not plain indexing."""
    missing = len(source.shape) - len(entries)
    if type(source) is not Storage or missing < 0:
        return None
    if source.format.is_dense:
        return _dense_rows(source, entries[0]) if len(entries) == 1 else None
    if (found := _at_fibers(source, entries)) is not None:
        return found
    if not missing and (found := _at_points(source, entries)) is not None:
        return found
    readings: list[Reading] = []
    shape: list[int] = []
    arrays: list[Array] = []
    for entry, extent in zip(entries + (_ALL,) * missing, source.shape, strict=True):
        if (kind := type(entry)) is list or isinstance(entry, TensorBase):
            kind = type(entry := _at_hand(entry))
        if kind is np.ndarray:
            if entry.dtype.kind == "b" and entry.shape == (extent,):
                (entry,) = entry.nonzero()
            if not arrays or entry.ndim > 1:
                shape.append(entry.size)
            arrays.append(entry)
            readings.append(Reading((len(shape) - 1,), entry.ravel()))
        elif kind is slice and (span := _span(entry, extent)):
            readings.append(Reading((len(shape),), span))
            shape.append(len(span))
        elif kind in _INTEGERS and -extent <= int(entry) < extent:
            position = int(entry) % extent
            readings.append(Reading((), range(position, position + 1)))
        else:
            return None
    select = partial(select_sparse, source, readings, tuple(shape), CompiledLoops(UNLIMITED))
    if not arrays:
        # A tensor keeps its latest slices, and so their statistics.
        key: Any = tuple(readings)
        return None if shape == [*source.shape] else source.kept(key, (), select)
    # The arrays' axes stay in their place only if no slice parts the arrays and the integers.
    places = [d for d, entry in enumerate(entries) if type(entry) is not slice]
    if places[-1] - places[0] >= len(places) or not _are_plain(arrays):
        return None
    for d in places:
        if not isinstance(keys := readings[d].keys, range):
            readings[d] = Reading(readings[d].axes, checked_keys(keys, source.shape[d], d))
    return select()


def _dense_rows(source: Storage, keys: Any) -> Storage | None:
    """The rows of a dense tensor in C order at a vector of integers."""
    if type(keys) is not np.ndarray or keys.ndim != 1 or keys.dtype.kind not in "iu":
        return None
    if source.format != dense_format(len(source.shape)) or not (source.stored and len(keys)):
        return None
    if len(keys) > source.shape[0]:
        return None  # the general way asks for the memory first
    rows = source.values.reshape(source.shape).take(checked_keys(keys, source.shape[0], 0), 0)
    return dense_storage(rows, source.fill, source.given_sparse)


def _at_fibers(source: Storage, entries: tuple[Any, ...]) -> Storage | None:
    """The source under a mask that keeps all of it, or a batch of its stored rows or columns."""
    if len(entries) == 1:
        keys, format = entries[0], CSR
    elif len(entries) == 2 and type(entries[0]) is slice and entries[0] == _ALL:
        keys, format = entries[1], CSC
    else:
        return None
    if type(keys) is not np.ndarray or keys.ndim != 1:
        return None
    if keys.dtype.kind == "b":
        return source if len(keys) == source.shape[len(entries) - 1] and keys.all() else None
    if source.format != format or keys.dtype.kind not in "iu":
        return None
    return select_batch(source, keys, CompiledLoops(UNLIMITED))


def _at_points(source: Storage, entries: tuple[Any, ...]) -> Storage | None:
    """The source under a key with an integer for every dimension, or a vector for every one."""
    if SINGLETON in source.format.levels:
        return None
    first = entries[0]
    if type(first) in _INTEGERS:
        point = []
        for entry, extent in zip(entries, source.shape, strict=True):
            if type(entry) not in _INTEGERS or not -extent <= int(entry) < extent:
                return None
            point.append(int(entry) % extent)
        scalar = select_point(source, point)
        scalar.persistent = source.persistent
        return scalar
    for entry in entries:
        if type(entry) is not np.ndarray or entry.shape != first.shape:
            return None
        if entry.dtype.kind not in "iu" or entry.ndim != 1 or not entry.size:
            return None
    # One level alone is searched best for all the keys at once.
    return select_points(source, entries, CompiledLoops(UNLIMITED)) if len(entries) > 1 else None


def _at_hand(key: list[Any] | TensorBase) -> Any:
    """A list of numbers or a dense vector as NumPy's array, and else None."""
    if isinstance(key, list):
        return np.array(key) if set(map(type, key)) <= _INTEGERS else None
    stored = key._storage
    is_vector = type(stored) is Storage and len(stored.shape) == 1
    return stored.values if is_vector and stored.format.is_dense else None


def _span(entry: slice, extent: int) -> range | None:
    """The coordinates that a slice reads, if it is valid."""
    for bound in (entry.start, entry.stop, entry.step):
        if bound is not None and type(bound) not in _INTEGERS:
            return None
    span = range(0) if entry.step == 0 else range(extent)[entry]
    return range(span[0], span[0] + 1) if len(span) == 1 else span


def _are_plain(arrays: list[Array]) -> bool:
    """Whether integer arrays are vectors of one length, or each runs along an axis of its own."""
    first = arrays[0]
    for axis, array in enumerate(arrays):
        if array.dtype.kind not in "iu" or not array.size:
            return False
        if first.ndim == 1:
            if array.shape != first.shape:
                return False
        elif array.ndim != len(arrays) or array.shape[axis] != array.size:
            return False
    return True
