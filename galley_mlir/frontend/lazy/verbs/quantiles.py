"""Medians and quantiles, which read one or two places of each sorted fiber."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import IndexingError, ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import indexing, reductions, shapes
from galley_mlir.frontend.lazy.graph import View, constant
from galley_mlir.frontend.lazy.known import stored_now
from galley_mlir.frontend.lazy.operands import as_axes, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.verbs.sorts import sort
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE
from galley_mlir.ir.operator import DType
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.sparse_inputs import read_coordinates

_ROUNDINGS = {"lower": np.floor, "higher": np.ceil, "nearest": np.rint}
_METHODS = ("linear", "midpoint", *_ROUNDINGS)


class _SortedFibers:
    """An array with the reduced axes merged into a last one, and sorted along it.

    `last` is the last place that counts: a number, or a view if NaN is skipped. Places that are
    worked out from it are likewise NumPy arrays or views, and run along a last axis.
    """

    def __init__(self, x: Any, axis: Any, skips_nan: bool) -> None:
        self._whole = view = as_view(x)
        self._axes = as_axes(axis, view.ndim)
        kept = [d for d in range(view.ndim) if d not in self._axes]
        self.extent = math.prod(view.shape[d] for d in self._axes)
        shape = (*(view.shape[d] for d in kept), self.extent)
        fibers = shapes.reshape(view.arranged([*kept, *sorted(self._axes)]), shape)
        if not self.extent:
            fibers = shapes.broadcast_to(constant(np.float32(math.nan)), (*shape[:-1], 1))
        self._sorted = sort(fibers)
        self.last: Any = fibers.shape[-1] - 1
        has_nan = view.dtype.kind in "fc"
        self._spreads_nan = has_nan and not skips_nan
        if has_nan and skips_nan:
            missing = reductions.count_nonzero(each.isnan(self._sorted), -1, keepdims=True)
            self.last = each.apply(ops.MAXIMUM, each.subtract(self.last, missing), 0)

    def at(self, places: Any, dtype: DType) -> View:
        if isinstance(places, View):
            found = indexing.take_along_axis(self._sorted, each.astype(places, INDEX_DTYPE), -1)
            return each.astype(found, dtype)
        # A slice would need the sorted fibers whole, but a sum can take a few at a time.
        shape, rows = (places.size, self.last + 1), np.arange(places.size)
        columns = np.minimum(np.ravel(places).astype(INDEX_DTYPE), self.last)
        marks = read_coordinates(shape, (rows, columns), np.ones(len(rows), bool), "The places")
        marks.persistent, marks.given_sparse = True, False
        fibers = shapes.expand_dims(each.astype(self._sorted, dtype), -2)
        return reductions.sum(each.where(marks, fibers, constant(dtype.type(0))), -1, dtype)

    def result(self, found: View, leading: tuple[int, ...], keepdims: bool) -> View:
        """What was found, as NumPy shapes it. A fiber with a NaN gives NaN unless it is skipped."""
        if self._spreads_nan:
            largest = self.at(np.array(self.last), found.dtype)
            found = each.where(each.isnan(largest), largest, found)
        rest = found.shape[:-1]
        if keepdims:
            rest = tuple(1 if d in self._axes else n for d, n in enumerate(self._whole.shape))
        return shapes.reshape(shapes.moveaxis(found, -1, 0), (*leading, *rest))


def _apply(ufunc: np.ufunc, *args: Any) -> Any:
    """Arithmetic on places, which is done at once unless they depend on the array's values."""
    is_lazy = any(isinstance(arg, View) for arg in args)
    return (each.UFUNCS[ufunc.__name__] if is_lazy else ufunc)(*args)


def _median(
    skips_nan: bool,
    x: Any,
    axis: Any = None,
    *,
    overwrite_input: bool = False,
    keepdims: bool = False,
) -> View:
    fibers, dtype = _SortedFibers(x, axis, skips_nan), each.inexact(x).dtype
    below = _apply(np.floor_divide, fibers.last, 2)
    above = _apply(np.subtract, fibers.last, below)
    low, high = fibers.at(below, dtype), fibers.at(above, dtype)
    middle = each.where(_apply(np.equal, below, above), low, each.divide(each.add(low, high), 2))
    return fibers.result(middle, (), keepdims)


median = partial(_median, False)
nanmedian = partial(_median, True)


def _quantile(
    original: Callable[..., Any],
    skips_nan: bool,
    x: Any,
    q: Any,
    axis: Any = None,
    *,
    overwrite_input: bool = False,
    method: str = "linear",
    keepdims: bool = False,
) -> View:
    """`original` is `np.quantile` or `np.percentile`."""
    if method not in _METHODS:
        raise UnsupportedError(f"the method {method!r} is not supported; use one of {_METHODS}")
    fibers, q = _SortedFibers(x, axis, skips_nan), _known(q)
    dtype = _result_dtype(original, as_view(x).dtype, q, method)
    if not fibers.extent:
        if not skips_nan:
            raise IndexingError(f"an empty axis of the shape {as_view(x).shape} has no quantile")
        dtype = each.inexact(x).dtype
    shares = np.ravel(q).astype(float) / (100 if original is np.percentile else 1)
    places = _apply(np.multiply, fibers.last, shares)
    if method in _ROUNDINGS or (method == "linear" and _are_ends(original, q)):
        found = fibers.at(_apply(_ROUNDINGS.get(method, np.floor), places), dtype)
        return fibers.result(found, np.shape(q), keepdims)
    below = _apply(np.floor, places)
    above = _apply(np.minimum, _apply(np.add, below, 1), fibers.last)
    weight = _apply(np.subtract, places, below)
    if method == "midpoint":
        weight = _apply(np.multiply, _apply(np.ceil, weight), 0.5)
    found = _between(fibers.at(below, dtype), fibers.at(above, dtype), each.astype(weight, dtype))
    return fibers.result(found, np.shape(q), keepdims)


quantile = partial(_quantile, np.quantile, False)
percentile = partial(_quantile, np.percentile, False)
nanquantile = partial(_quantile, np.quantile, True)
nanpercentile = partial(_quantile, np.percentile, True)


def _known(q: Any) -> Any:
    """The quantiles that are asked for, as a Python number or a NumPy array."""
    view = as_view(q)
    if type(q) in (int, float):
        return q
    values = to_numpy(stored_now(q, "quantile", "give q as a Python number or a list"), True)
    return values.item() if view.weak else values


def _result_dtype(original: Callable[..., Any], dtype: DType, q: Any, method: str) -> DType:
    """NumPy's dtype for such a call. It also has NumPy check `q`."""
    try:
        return original(np.zeros(1, dtype), q, method=method).dtype
    except ValueError as error:
        raise ProgramError(f"{original.__name__}: {error}") from error
    except TypeError as error:
        raise UnsupportedError(f"{dtype} has no {original.__name__}; use astype") from error


def _between(low: View, high: View, weight: View) -> View:
    """Interpolate from the nearer end, so that the result is exact at both."""
    gap = each.subtract(high, low)
    rising = each.add(low, each.multiply(gap, weight))
    falling = each.subtract(high, each.multiply(gap, each.subtract(1, weight)))
    return each.where(each.apply(ops.LESS, weight, 0.5), rising, falling)


def _are_ends(original: Callable[..., Any], q: Any) -> bool:
    """Whether the quantiles are the integers 0 and 1, which NumPy does not interpolate."""
    return original is np.quantile and np.asarray(q).dtype.kind in "biu"
