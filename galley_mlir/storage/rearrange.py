"""Slices, reshapes, concatenates and gathers storages with NumPy, outside any kernel.

Dense stays dense and sparse stays sparse, in memory that follows the entries and not the extents.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.rearrangements import Action, Concat, Gather, Reshape, Select, Stride
from galley_mlir.storage.assemble import assemble, dense_array, dense_storage, entries, unravel
from galley_mlir.storage.convert import shaped
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.gather import gather
from galley_mlir.storage.levels import INT64, INT64_MAX, slice_tree
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs

_KEPT_RESULTS = 8


def rearrange(action: Action, sources: Sequence[Storage]) -> Storage:
    """The action's result, which may share the sources' buffers and be cached by the first."""
    source = sources[0]
    for tensor in sources:
        if type(tensor) is not Storage:
            from galley_mlir.storage.held.rearrange import rearrange_held

            return rearrange_held(action, sources)
    if isinstance(action, Gather):
        return gather(action, source, [dense_array(key) for key in sources[1:]])
    if isinstance(action, Concat):
        return _concat(action, sources)
    kept = source.rearrangements() if source.persistent else {}
    result = kept.get(action)
    if result is None:
        result = _select(action, source) if isinstance(action, Select) else _reshape(action, source)
        result.persistent = source.persistent
        for oldest in list(kept)[: 1 - _KEPT_RESULTS]:
            kept.pop(oldest, None)
        kept[action] = result
    return result


def _sparse_like(
    source: Storage,
    shape: tuple[int, ...],
    coords: Sequence[Array],
    values: Array,
    order: tuple[int, ...] | None = None,
) -> Storage:
    format = sparse_format(shape, len(values), order)
    return assemble(shape, format, coords, values, source.fill, given_sparse=source.given_sparse)


def _empty_like(source: Storage, shape: tuple[int, ...]) -> Storage:
    format = dense_format(len(shape)) if source.format.is_dense else sparse_format(shape, 0)
    coords = [np.empty(0, INT64)] * len(shape)
    return assemble(shape, format, coords, source.values[:0].copy(), source.fill)


def selected_spans(action: Select) -> list[range]:
    """The coordinates that are read in each source dimension, for a result that is not empty."""
    spans = [
        range(pick.start, pick.start + pick.step * action.shape[pick.axis], pick.step)
        if isinstance(pick, Stride)
        else range(pick, pick + 1)
        for pick in action.picks
    ]
    return [span if len(span) > 1 else range(span[0], span[0] + 1) for span in spans]


def _select(action: Select, source: Storage) -> Storage:
    shape = action.shape
    if 0 in shape:
        return _empty_like(source, shape)
    spans = selected_spans(action)
    if source.format.is_dense:
        view = _select_view(action, spans, dense_array(source))
        return dense_storage(view, source.fill, source.given_sparse)
    outer = spans[source.format.order[0]]
    low, high = sorted((outer[0], outer[-1]))
    tree = slice_tree(source.levels, source.values, low, high + 1)
    coords, values = entries(Storage(source.shape, source.format, *tree, source.fill, True))
    keep = np.ones(len(values), bool)
    found: dict[int, Array] = {}
    for dimension in source.format.order:
        pick, span, column = action.picks[dimension], spans[dimension], coords[dimension]
        if span != range(source.shape[dimension]):
            column = np.subtract(column, span.start, dtype=INT64)
            if span.step != 1:
                column, remainder = np.divmod(column, span.step)
                keep &= remainder == 0
            keep &= (column >= 0) & (column < len(span))
        if isinstance(pick, Stride) and found.setdefault(pick.axis, column) is not column:
            keep &= found[pick.axis] == column
    chosen = slice(None) if keep.all() else keep.nonzero()[0]
    columns = [found[axis][chosen] for axis in range(len(shape))]
    return _sparse_like(source, shape, columns, values[chosen], tuple(found))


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
        return _empty_like(source, shape)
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
    return _sparse_like(source, shape, columns, values)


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
        return _empty_like(sources[0], action.shape)
    if all(source.format.is_dense for source in sources):
        require_memory(sum(source.values.nbytes for source in sources), "Concatenating")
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
