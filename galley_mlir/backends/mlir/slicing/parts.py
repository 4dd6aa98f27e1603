"""Cuts a part out of a tensor, and joins parts into one, within a memory budget."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.ir.rearrangements import Concat, Select, Stride
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import Level, index_dtype_for, slice_tree
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, DType

_LISTED_BYTES = 24
"""The temporary bytes for each coordinate or value, while entries are listed and assembled."""
_LEAST_BATCH_BYTES = 2**20  # a cut may take this much temporary memory, whatever the budget


def cut(whole: Storage, ranges: Sequence[range], budget: Budget, what: str) -> Storage:
    """The part of a tensor within a range of each dimension, with coordinates that start at 0."""
    shape = tuple(map(len, ranges))
    if shape == whole.shape:
        return whole
    top = whole.format.order[0]
    span = ranges[top]
    if whole.format.is_dense:
        budget.require(math.prod(shape) * whole.dtype.itemsize, what)
    elif len(span) > 1:
        # Every entry under the first level's range is listed, so a large range goes in halves.
        listed = len(slice_tree(whole.levels, whole.values, span.start, span.stop)[1])
        temporary = listed * _LISTED_BYTES * (len(shape) + 1)
        if temporary > max(budget.room(temporary), _LEAST_BATCH_BYTES):
            halves = span[: len(span) // 2], span[len(span) // 2 :]
            windows = ((*ranges[:top], half, *ranges[top + 1 :]) for half in halves)
            return join([cut(whole, window, budget, what) for window in windows], top, budget, what)
    picks = tuple(Stride(axis, span.start) for axis, span in enumerate(ranges))
    # A twin that is not persistent keeps no slices.
    twin = whole.converted(whole.format)
    twin.persistent = False
    part = rearrange(Select(picks, shape), [twin])
    budget.require(part.nbytes, what)
    return budget.hold(part)


def cut_rows(whole: Storage, rows: range) -> Storage:
    """The part of a tensor within a range of its first level. It shares most of the buffers."""
    (sparse, *inner), values = slice_tree(whole.levels, whole.values, rows.start, rows.stop)
    levels = (Level(len(rows)), *inner)
    if whole.levels[0].coordinates is not None:
        positions = sparse.positions.astype(sparse.coordinates.dtype)
        levels = (Level(len(rows), positions, sparse.coordinates - rows.start), *inner)
    top = whole.format.order[0]
    shape = (*whole.shape[:top], len(rows), *whole.shape[top + 1 :])
    part = Storage(shape, whole.format, levels, values, whole.fill, whole.given_sparse)
    part.inherit(whole)
    return part


def join(parts: list[Storage], axis: int, budget: Budget, what: str) -> Storage:
    """Concatenate the parts along the axis. The list's items may be replaced by conversions."""
    if len(parts) == 1:
        return parts[0]
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    action = Concat(axis, tuple(shape))
    if all(part.format.is_dense for part in parts):
        budget.require(sum(part.nbytes for part in parts), what)
    elif len({part.fill.tobytes() for part in parts}) == 1:
        return budget.hold(_stack(parts, action, budget, what))
    else:
        budget.require(sum(part.stored for part in parts) * _LISTED_BYTES * (len(shape) + 1), what)
    return budget.hold(rearrange(action, parts))


def _stack(parts: list[Storage], action: Concat, budget: Budget, what: str) -> Storage:
    """Concatenate sparse parts: make the axis their first level, and lay the buffers end to end."""
    axis, shape = action.axis, action.shape
    order = (axis, *(d for d in parts[0].format.order if d != axis))
    format = sparse_format(shape, sum(part.nnz for part in parts), order)
    if format.levels[0] == DENSE and all(part.format.levels[0] != DENSE for part in parts):
        format = Format((COMPRESSED,) * len(shape), order)
    for number in range(len(parts)):
        if parts[number].format != format:
            budget.require(parts[number].layout_bytes(format), what)
            parts[number] = budget.hold(parts[number].converted(format))
    budget.require(sum(part.nbytes for part in parts), what)

    dtype = index_dtype_for(max(*shape, sum(part.stored for part in parts)))
    levels = [Level(shape[axis])]
    if format.levels[0] != DENSE:
        origins = itertools.accumulate((part.shape[axis] for part in parts), initial=0)
        coordinates = _end_to_end([part.levels[0].coordinates for part in parts], origins, dtype)
        levels = [Level(shape[axis], np.array([0, len(coordinates)], dtype), coordinates)]
    for pieces in zip(*(part.levels[1:] for part in parts), strict=True):
        ends = [np.zeros(1, dtype), *(piece.positions[1:] for piece in pieces)]
        starts = itertools.accumulate((len(piece.coordinates) for piece in pieces), initial=0)
        positions = _end_to_end(ends, (0, *starts), dtype)
        coordinates = np.concatenate([piece.coordinates for piece in pieces], dtype=dtype)
        levels.append(Level(pieces[0].size, positions, coordinates))
    values = np.concatenate([part.values for part in parts])
    given_sparse = any(part.given_sparse for part in parts)
    return Storage(shape, format, tuple(levels), values, parts[0].fill, given_sparse)


def _end_to_end(arrays: Sequence[Array], offsets: Iterable[int], dtype: DType) -> Array:
    """Concatenate the arrays, adding its offset to each."""
    joined, start = np.concatenate(arrays, dtype=dtype), 0
    for array, offset in zip(arrays, offsets, strict=False):
        joined[start : start + len(array)] += offset
        start += len(array)
    return joined
