"""Adds a gather to the graph: an array that is read through arrays of integers, its keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.errors import IndexingError
from galley_mlir.frontend.lazy.graph import (
    Input,
    LazyBase,
    Node,
    Shape,
    View,
    node_of,
    rearranged,
    view_along,
)
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.ir.rearrangements import Gather
from galley_mlir.storage.ingest import TensorBase
from galley_mlir.storage.keys import checked_keys, require_integers
from galley_mlir.storage.selection.rows import RawBatch
from galley_mlir.storage.values import Array, supported_dtype

Key: TypeAlias = View | Array
"""A NumPy array is checked as the graph is built, and any key again when it is used."""

_ALONG_ONE = (((0,), 1), (0, (1,)))
"""The picks that take whole rows of a matrix, and whole columns."""


def as_key(key: Any) -> Key:
    if type(key) is np.ndarray or isinstance(key, View):
        return key
    if isinstance(key, LazyBase | TensorBase) or hasattr(key, "nnz") or hasattr(key, "dask"):
        return as_view(key)
    try:
        array = np.asarray(key)
    except ValueError as error:
        raise IndexingError(
            f"this {type(key).__name__} is no array of positions: {error}"
        ) from None
    return array if array.size or hasattr(key, "dtype") else array.astype(np.intp)


def gather(view: View, picks: Sequence[int | Key], shape: Shape, end: int) -> View:
    """The view of this `shape` that reads each dimension of `view` along an axis, or at a key.

    The keys broadcast against `shape[:end]`.
    """
    is_unchecked = False
    for d, pick in enumerate(picks):
        if isinstance(pick, View):
            require_integers(pick.dtype)
            is_unchecked = is_unchecked or view.axes[d] is None
        elif not isinstance(pick, int):
            checked_keys(pick, view.shape[d], d)
    # A node lacks the dimensions that its view repeats, and would not check their keys.
    node, axes = (node_of(view), range(view.ndim)) if is_unchecked else (view.node, view.axes)
    by_axis = dict(zip(axes, picks, strict=True))
    own = [by_axis[axis] for axis in range(len(node.shape))]
    keys = [_placed(pick, end) for pick in own if not isinstance(pick, int)]
    along = [pick for pick in own if isinstance(pick, int)]
    if not keys:
        return view_along(node, along, shape)
    used = sorted({*along, *(axis for _, axes in keys for axis in axes)})
    of_keys = (tuple(map(used.index, axes)) for _, axes in keys)
    action = Gather(
        tuple([used.index(pick) if isinstance(pick, int) else next(of_keys) for pick in own]),
        tuple([shape[axis] for axis in used]),
    )
    operands = [node, *(key for key, _ in keys)]
    return view_along(_raw_batch(action, *operands) or rearranged(action, operands), used, shape)


def _raw_batch(action: Gather, *operands: Node) -> Input | None:
    """A few rows of SciPy's matrix as an input of their own, so that no other is validated."""
    if action.picks not in _ALONG_ONE or not all(isinstance(x, Input) for x in operands):
        return None
    matrix, keys = (getattr(x, "value", None) for x in operands)
    dimension = _ALONG_ONE.index(action.picks)
    if type(keys) is not np.ndarray or not RawBatch.suits(matrix, dimension, len(keys)):
        return None
    return Input(action.shape, operands[0].dtype, (), RawBatch(matrix, keys))


def _placed(key: Key, end: int) -> tuple[Node, list[int]]:
    """A key's node, and the axis of the result that each of its dimensions runs along."""
    start = end - key.ndim
    if isinstance(key, View) and 0 in key.shape:
        # It has no values to check, though the node that it repeats may have.
        return node_of(key), list(range(start, end))
    if isinstance(key, View):
        return key.node, [start + key.axes.index(axis) for axis in range(len(key.node.shape))]
    core = key.squeeze() if 1 in key.shape else key
    node = Input(core.shape, supported_dtype(core.dtype, "An index"), (), core)
    return node, [start + d for d, extent in enumerate(key.shape) if extent != 1]


def outermost_first(view: View) -> list[int]:
    """The view's dimensions in stored order, as far as that is known."""
    value = getattr(view.node, "value", None)
    order: Sequence[int] = range(len(view.node.shape))
    if isinstance(value, TensorBase):
        order = value._storage.format.order
    repeated = [d for d, axis in enumerate(view.axes) if axis is None]
    return [*repeated, *map(view.axes.index, order)]
