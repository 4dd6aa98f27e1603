"""The distinct values of an array, and how often values occur."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import indexing, masks, reductions, shapes
from galley_mlir.frontend.lazy.creation import arange
from galley_mlir.frontend.lazy.graph import Input, View, constant
from galley_mlir.frontend.lazy.known import own_view, stored_now
from galley_mlir.frontend.lazy.operands import as_integer, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.verbs.scans import cumsum
from galley_mlir.frontend.lazy.verbs.searching import searchsorted
from galley_mlir.frontend.lazy.verbs.sorts import argsort, sort
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE
from galley_mlir.ir.inequality import differs
from galley_mlir.storage.export import to_numpy


class UniqueAllResult(NamedTuple):
    values: Any
    indices: Any
    inverse_indices: Any
    counts: Any


class UniqueCountsResult(NamedTuple):
    values: Any
    counts: Any


class UniqueInverseResult(NamedTuple):
    values: Any
    inverse_indices: Any


def unique(
    x: Any,
    return_index: bool = False,
    return_inverse: bool = False,
    return_counts: bool = False,
    axis: Any = None,
    *,
    equal_nan: bool = True,
    sorted: bool = True,
) -> Any:
    """The array is sorted at once, since the number of its distinct values is a shape."""
    view = as_view(x)
    if axis is not None and (view.ndim != 1 or axis not in (0, -1)):
        raise UnsupportedError("unique along an axis is not supported; leave axis out")
    storage = stored_now(sort(view, None), "unique")
    ordered = as_view(storage)
    later, earlier = (indexing.getitem(ordered, part) for part in (slice(1, None), slice(-1)))
    if equal_nan:
        changes = each.pointwise([later, earlier], differs)
    else:
        changes = each.apply(ops.NOT_EQUAL, later, earlier)
    first = shapes.broadcast_to(True, min(view.size, 1))
    starts = masks.flatnonzero(shapes.concat([first, changes]))
    results = [indexing.take(ordered, starts)]
    if return_index:
        results.append(indexing.take(argsort(view, None), starts))
    if return_inverse:
        inverse = searchsorted(results[0], view)
        if not equal_nan and storage.bounds.nan:
            missing = each.isnan(view)
            before = each.subtract(shapes.reshape(cumsum(missing), view.shape), 1)
            inverse = each.add(inverse, each.where(missing, before, 0))
        results.append(inverse)
    if return_counts:
        results.append(indexing.diff(shapes.concat([starts, np.array([view.size])])))
    return tuple(results) if len(results) > 1 else results[0]


def unique_values(x: Any) -> View:
    return unique(x, equal_nan=False)


def unique_counts(x: Any) -> UniqueCountsResult:
    return UniqueCountsResult(*unique(x, return_counts=True, equal_nan=False))


def unique_inverse(x: Any) -> UniqueInverseResult:
    return UniqueInverseResult(*unique(x, return_inverse=True, equal_nan=False))


def unique_all(x: Any) -> UniqueAllResult:
    return UniqueAllResult(*unique(x, True, True, True, equal_nan=False))


def bincount(x: Any, weights: Any = None, minlength: int = 0) -> View:
    keys, length = as_view(x), as_integer(minlength, "minlength")
    if keys.ndim != 1:
        raise ProgramError(f"bincount takes a vector, not the shape {keys.shape}")
    if keys.dtype.kind not in "biu":
        raise UnsupportedError(f"bincount takes integers, not {keys.dtype}; use astype")
    if length < 0:
        raise ProgramError(f"minlength must not be negative, but is {length}")
    way_out = "for n groups write (x[:, None] == np.arange(n)).sum(axis=0)"
    storage = stored_now(keys, "bincount", way_out)
    if keys.size:
        limit = storage.key_limit  # which is finite only for dense integers
        if limit == math.inf and storage.bounds.low >= 0:
            limit = storage.bounds.high + 1
        if limit >= 2**63:
            raise ProgramError("bincount takes no negative integers, and none of over 63 bits")
        length = max(length, int(limit))
    if weights is not None:
        weights = each.astype(weights, np.float64, casting="safe")
        if not keys.size:  # NumPy then gives integers
            weights = each.astype(weights, INDEX_DTYPE)
    return _totals(keys if isinstance(keys.node, Input) else as_view(storage), weights, length)


def _totals(keys: View, weights: View | None, length: int) -> View:
    """For each number below `length`, how many keys equal it, or the sum of their weights."""
    matches = each.equal(shapes.expand_dims(each.astype(keys, INDEX_DTYPE), -1), arange(length))
    if weights is not None:
        if weights.shape != keys.shape:
            raise ProgramError(f"weights of shape {weights.shape} do not fit {keys.shape}")
        # A product would spread one NaN over all groups.
        zero = constant(weights.dtype.type(0))
        matches = each.where(matches, shapes.expand_dims(weights, -1), zero)
    dtype = None if weights is None else weights.dtype
    return reductions.sum(matches, tuple(range(keys.ndim)), dtype)


def histogram(
    x: Any, bins: Any = 10, range: Any = None, density: bool | None = None, weights: Any = None
) -> tuple[View, View]:
    view = as_view(x)
    if view.dtype.kind == "c":
        raise UnsupportedError("complex values have no bins; take np.abs or np.real")
    view = each.astype(view, np.uint8) if view.dtype == ops.BOOL else view
    edges = _bin_edges(view, bins, range)
    if weights is None:
        ordered = sort(view, None)
        ends = [searchsorted(ordered, edges[:-1]), searchsorted(ordered, edges[-1:], "right")]
        counts = indexing.diff(shapes.concat(ends))
    else:
        keys = each.subtract(searchsorted(edges, view, "right"), 1)
        keys = each.where(each.equal(view, edges[-1]), len(edges) - 2, keys)
        counts = _totals(keys, as_view(weights), len(edges) - 1)
    if density:
        widths = np.diff(edges).astype(float)
        counts = each.divide(each.divide(counts, widths), reductions.sum(counts))
    return counts, own_view(edges.copy())


def _bin_edges(view: View, bins: Any, limits: Any) -> Any:
    """NumPy's edges, which depend on no more of the array than its dtype and its extremes."""
    if isinstance(bins, str | View) or any(isinstance(end, View) for end in np.ravel(limits)):
        raise UnsupportedError(
            "histogram needs its bins and range now; pass numbers or a NumPy array of edges"
        )
    extremes = np.empty(0, view.dtype)
    if limits is None and not np.ndim(bins) and view.size:
        both = shapes.stack([reductions.min(view), reductions.max(view)])
        extremes = to_numpy(stored_now(both, "histogram", "give its range"), True)
    try:
        return np.histogram_bin_edges(extremes, bins, limits)
    except (TypeError, ValueError) as error:
        raise ProgramError(f"histogram: {error}") from error
