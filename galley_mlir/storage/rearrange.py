"""Slices, reshapes, concatenates and gathers storages, outside any kernel.

Dense stays dense and sparse stays sparse, in memory that follows the entries and not the extents.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.rearrangements import (
    Action,
    Concat,
    Gather,
    OneHot,
    Reshape,
    Select,
    StoredPlaces,
    Stride,
)
from galley_mlir.storage.assemble import (
    assemble,
    dense_array,
    dense_storage,
    empty_storage_like,
    entries,
    unravel,
    zeros_storage,
)
from galley_mlir.storage.convert import shaped
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.joins.one_hot import lookup_table, true_at
from galley_mlir.storage.levels import INT64, INT64_MAX
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.selection.descent import Reading
from galley_mlir.storage.selection.gather import gather
from galley_mlir.storage.selection.spans import SpanLoops
from galley_mlir.storage.selection.sparse import select_sparse
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs

_NUMPY = SpanLoops()


def rearrange(action: Action, sources: Sequence[Storage], loops: SpanLoops = _NUMPY) -> Storage:
    """The action's result, which may share the sources' buffers and be cached by the first.

    Callers that run programs pass `runtime.selection.CompiledLoops`, which are faster, and count
    against the call's memory limit.
    """
    source = sources[0]
    if type(source) is not Storage and (own := source.rearranged(action, sources)) is not None:
        return own
    if isinstance(action, Gather):
        return gather(action, source, sources[1:], loops)
    if isinstance(action, OneHot):
        return lookup_table(sources, action.shape[len(source.shape) :])
    if isinstance(action, Concat):
        return _concat(action, sources)
    if isinstance(action, StoredPlaces):
        return source.kept(action, (), lambda: _stored_places(source))
    if action == Reshape(source.shape) and not source.format.is_dense:
        return source.fetched()
    if isinstance(action, Select):
        return source.kept(action, (), lambda: _select(action, source, loops))
    return source.kept(action, (), lambda: _reshape(action, source))


def transposed(storage: Storage, axes: list[int]) -> Storage:
    """The storage with these dimensions in this order. It shares every buffer."""
    format = Format(storage.format.levels, tuple(map(axes.index, storage.format.order)))
    shape = tuple(storage.shape[axis] for axis in axes)
    return Storage(
        shape, format, storage.levels, storage.values, storage.fill, storage.given_sparse
    )


def selected_spans(action: Select) -> list[range]:
    """The coordinates that are read in each source dimension, for a result that is not empty."""
    spans = [
        range(pick.start, pick.start + pick.step * action.shape[pick.axis], pick.step)
        if isinstance(pick, Stride)
        else range(pick, pick + 1)
        for pick in action.picks
    ]
    return [span if len(span) > 1 else range(span[0], span[0] + 1) for span in spans]


def _stored_places(source: Storage) -> Storage:
    """It shares a sparse source's levels. A dense source stores everything."""
    if source.format.is_dense and source.counts_as_sparse:
        source = source.converted(sparse_format(source.shape, source.nnz))
    if source.format.is_dense:
        return zeros_storage(source.shape, np.dtype(bool)).with_fill(np.True_)
    places = true_at(source.shape, source.format, source.levels, source.stored)
    places.inherit_levels(source)
    return places


def _select(action: Select, source: Storage, loops: SpanLoops) -> Storage:
    shape = action.shape
    if 0 in shape:
        return empty_storage_like(source, shape)
    spans = selected_spans(action)
    if source.format.is_dense:
        view = _select_view(action, spans, dense_array(source))
        return dense_storage(view, source.fill, source.given_sparse)
    axes = [(pick.axis,) if isinstance(pick, Stride) else () for pick in action.picks]
    return select_sparse(source, list(map(Reading, axes, spans)), shape, loops)


def _select_view(action: Select, spans: Sequence[range], array: Array) -> Array:
    slices = [slice(span.start, span.stop if span.stop >= 0 else None, span.step) for span in spans]
    window = array[(*slices, ...)]
    strides = [0] * len(action.shape)
    for pick, stride in zip(action.picks, window.strides, strict=True):
        if isinstance(pick, Stride):
            strides[pick.axis] += stride
    return np.lib.stride_tricks.as_strided(window, action.shape, strides)


def _reshape(action: Reshape, source: Storage) -> Storage:
    shape = action.shape
    if 0 in shape:
        return empty_storage_like(source, shape)
    if source.format.is_dense:
        if source.format != dense_format(len(source.shape)):
            require_memory(source.values.nbytes, "Reshaping")
        return dense_storage(shaped(dense_array(source), shape), source.fill, source.given_sparse)
    coords, values = entries(source)
    columns = [np.zeros(len(values), np.int32)] * len(shape)
    for old, new in _matching_groups(source.shape, shape):
        linear = coords[old[0]]
        if len(old) > 1:
            is_wide = math.prod(source.shape[dimension] for dimension in old) > INT64_MAX
            linear = linear.astype(object if is_wide else INT64)
        for dimension in old[1:]:
            linear = linear * source.shape[dimension] + coords[dimension].astype(linear.dtype)
        for axis, column in zip(new, unravel(linear, [shape[axis] for axis in new]), strict=True):
            columns[axis] = column
    format = sparse_format(shape, len(values))
    return assemble(shape, format, columns, values, source.fill, given_sparse=source.given_sparse)


def _matching_groups(
    old_shape: Sequence[int], new_shape: Sequence[int]
) -> Iterator[tuple[list[int], list[int]]]:
    """The shortest runs of old and of new dimensions with equal products, skipping extents of 1."""
    old_axes = (axis for axis, size in enumerate(old_shape) if size != 1)
    new_axes = (axis for axis, size in enumerate(new_shape) if size != 1)
    for first in old_axes:
        old, new = [first], [next(new_axes)]
        while gap := math.prod(old_shape[a] for a in old) - math.prod(new_shape[a] for a in new):
            if gap < 0:
                old.append(next(old_axes))
            else:
                new.append(next(new_axes))
        yield old, new


def _concat(action: Concat, sources: Sequence[Storage]) -> Storage:
    if 0 in action.shape:
        return empty_storage_like(sources[0], action.shape)
    size = math.prod(action.shape)
    in_dense = sum(source.stored for source in sources if source.format.is_dense)
    if size - in_dense <= size // 8:  # as when a dense array gets a margin
        require_memory(size * sources[0].dtype.itemsize, "Concatenating")
        array = np.concatenate([dense_array(source) for source in sources], action.axis)
        return dense_storage(array, sources[0].fill, any(source.given_sparse for source in sources))
    fill = _commonest_fill(sources)
    pieces = []
    offset = 0
    for source in sources:
        if not source.format.is_dense and _same_fill(source, fill):
            coords, values = entries(source)
        else:
            coords, values = entries(dense_storage(dense_array(source), fill), drop_fill=True)
        columns = [*coords, values]
        columns[action.axis] = np.add(coords[action.axis], offset, dtype=INT64)
        offset += source.shape[action.axis]
        pieces.append(columns)
    *columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return assemble(action.shape, sparse_format(action.shape, len(values)), columns, values, fill)


def _same_fill(source: Storage, fill: Any) -> bool:
    return not differs(np.asarray(source.fill), fill)


def _commonest_fill(sources: Sequence[Storage]) -> Any:
    """The fill that leaves the most entries unstored."""
    sparse = [source for source in sources if not source.format.is_dense]
    fills = {source.fill.tobytes(): source.fill for source in sparse}
    return max(
        fills.values(),
        key=lambda fill: sum(math.prod(s.shape) - s.stored for s in sparse if _same_fill(s, fill)),
    )
