"""Reads a storage through tensors of keys."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.rearrangements import Gather
from galley_mlir.storage.assemble import dense_array, dense_storage, empty_storage_like
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.selection.descent import Axes, Reading
from galley_mlir.storage.selection.spans import SpanLoops
from galley_mlir.storage.selection.sparse import select_sparse
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

LARGEST_DENSE_KEY = 2**24
"""A sparse key of more places that reads a vector stays sparse, and so does the result."""


def gather(action: Gather, source: Storage, keys: Sequence[Storage], loops: SpanLoops) -> Storage:
    """The action's result. The keys are checked here."""
    shape = action.shape
    if len(action.picks) == 1 and isinstance(action.picks[0], tuple) and _stays_sparse(keys[0]):
        return _through_sparse_key(source, keys[0], action.picks[0], loops)
    given = iter(keys)
    # For each dimension, the axes that it is read along, and its key if it has one.
    picks: list[tuple[Axes, Array | None]] = [
        ((pick,), None)
        if isinstance(pick, int)
        else (pick, checked_keys(_dense_key(next(given), loops), source.shape[d], d))
        for d, pick in enumerate(action.picks)
    ]
    if 0 in shape:
        return empty_storage_like(source, shape)
    groups = _groups([axes for axes, key in picks if key is not None])
    if source.format.is_dense:
        loops.require(math.prod(shape) * source.dtype.itemsize)
        taken = _from_dense(dense_array(source), picks, tuple(sorted(groups)), shape)
        return dense_storage(taken, source.fill, source.given_sparse)
    readings = []
    for axes, key in picks:
        group = groups.get(axes[0], axes) if axes else ()
        if key is None and axes[0] not in groups:
            readings.append(Reading(axes, range(shape[axes[0]])))
        elif key is not None and axes == group:
            readings.append(Reading(axes, key.ravel()))
        else:
            extents = [shape[axis] for axis in group]
            loops.require(8 * len(picks) * math.prod(extents))
            spread = np.broadcast_to(aligned(key, axes, group, shape), extents)
            readings.append(Reading(group, spread.ravel()))
    return select_sparse(source, readings, shape, loops)


def _dense_key(key: Storage, loops: SpanLoops) -> Array:
    if not key.format.is_dense:
        loops.require(math.prod(key.shape) * 24)
    return key.values if len(key.shape) == 1 and key.format.is_dense else dense_array(key)


def _groups(key_axes: Sequence[Axes]) -> dict[int, Axes]:
    """For each axis that a key runs along, all the axes that keys tie it to, in order."""
    groups: dict[int, Axes] = {}
    for axes in key_axes:
        group = tuple(sorted({other for axis in axes for other in groups.get(axis, (axis,))}))
        groups.update(dict.fromkeys(group, group))
    return groups


def aligned(key: Array | None, axes: Axes, wanted: Axes, shape: tuple[int, ...]) -> Array:
    """The key along `axes`, or else the coordinate, shaped to broadcast over the wanted axes."""
    if key is None:
        key = np.arange(shape[axes[0]])
    ordered = key.transpose(sorted(range(len(axes)), key=axes.__getitem__))
    return ordered.reshape([shape[axis] if axis in axes else 1 for axis in wanted])


def _from_dense(
    array: Array, picks: list[tuple[Axes, Array | None]], keyed: Axes, shape: tuple[int, ...]
) -> Array:
    """Gather from an array. Dimensions that no key is tied to are copied as whole rows."""
    free = {d: axes[0] for d, (axes, key) in enumerate(picks) if key is None}
    free = {d: axis for d, axis in free.items() if axis not in keyed}
    read = [d for d in range(len(picks)) if d not in free]
    keys = [aligned(picks[d][1], picks[d][0], keyed, shape) for d in read]
    found = [*keyed, *free.values()]
    if len(read) == 1 and array.flags.c_contiguous:
        taken = array.take(keys[0], read[0])
        found = [*found[len(keyed) :][: read[0]], *keyed, *found[len(keyed) + read[0] :]]
    else:
        taken = array.transpose(*read, *free)[tuple(keys)]
    return np.asarray(taken).transpose([found.index(axis) for axis in range(len(shape))])


def _stays_sparse(key: Storage) -> bool:
    return math.prod(key.shape) > max(LARGEST_DENSE_KEY, 2 * key.stored)


def _through_sparse_key(vector: Storage, key: Storage, axes: Axes, loops: SpanLoops) -> Storage:
    """The key's pattern, with the vector's values at its stored entries and at its fill."""
    positions = dense_storage(np.append(key.values, key.fill))
    read = dense_array(gather(Gather(((0,),), positions.shape), vector, [positions], loops))
    shape = tuple(key.shape[axes.index(axis)] for axis in range(len(axes)))
    format = key.format._replace(order=tuple(axes[d] for d in key.format.order))
    result = Storage(shape, format, key.levels, read[:-1], read[-1], True)
    return result if key.persistent or key.computed else result.copy(key.buffers())
