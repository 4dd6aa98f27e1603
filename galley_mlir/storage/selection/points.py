"""Reads a sparse storage at whole points, where every level is searched and none is listed."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.levels import INT64, Level, index_dtype_for
from galley_mlir.storage.selection.spans import SpanLoops
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

BLOCK = 1 << 15
"""The points that are searched for at once, so that the working arrays stay in the cache."""

_SCALAR, _VECTOR = Format((), ()), Format((COMPRESSED,), (0,))
_ROOT = np.zeros(1, INT64)


def select_point(source: Storage, point: Sequence[int]) -> Storage:
    """The scalar at these coordinates, which are in range. No level is a singleton."""
    node, value = 0, source.fill
    for d, (size, positions, coordinates) in zip(source.format.order, source.levels, strict=True):
        if coordinates is None:
            node = node * size + point[d]
            continue
        stop = positions.item(node + 1)
        node = bisect_left(coordinates.data, point[d], positions.item(node), stop)
        if node == stop or coordinates.item(node) != point[d]:
            break
    else:
        value = source.values[node]
    return Storage((), _SCALAR, (), np.array([value]), source.fill, source.given_sparse)


def select_points(source: Storage, keys: Sequence[Array], loops: SpanLoops) -> Storage:
    """The vector of the entries at some points. No level is a singleton.

    There is an integer vector of one length for each dimension. The keys are checked here.
    """
    count = len(keys[0])
    dtype = index_dtype_for(count)
    if count <= BLOCK:
        places, values = _stored_among(source, keys, loops)
        places = places.astype(dtype)
    else:
        loops.require(count * (dtype.itemsize + source.dtype.itemsize))
        places, values, end = np.empty(count, dtype), np.empty(count, source.dtype), 0
        for start in range(0, count, BLOCK):
            found, read = _stored_among(source, [x[start : start + BLOCK] for x in keys], loops)
            own = slice(end, end := end + len(found))
            places[own], values[own] = found + start, read
        places, values = (x[:end].copy() if 2 * end < count else x[:end] for x in (places, values))
    level = Level(count, np.array([0, len(values)], dtype), places)
    return Storage((count,), _VECTOR, (level,), values, source.fill, source.given_sparse)


def _stored_among(source: Storage, keys: Sequence[Array], loops: SpanLoops) -> tuple[Array, Array]:
    """Which of the points are stored, and their values."""
    keys = [checked_keys(key, source.shape[d], d) for d, key in enumerate(keys)]
    places: Array | None = None
    nodes = _ROOT
    for depth, level in enumerate(source.levels):
        wanted = keys[source.format.order[depth]]
        if places is not None:
            wanted = wanted.take(places)
        if level.coordinates is None:
            nodes = np.multiply(nodes, level.size, dtype=INT64) + wanted if depth else wanted
        elif len(nodes):
            found, nodes = loops.find(level, nodes, wanted)
            places = found if places is None else places.take(found)
    assert places is not None
    return places, source.values.take(nodes)
