"""Summaries of tensors that do not exist, made with an estimator's five functions alone."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.stats.estimator import LARGEST_ESTIMATE, Estimator


@dataclass(frozen=True)
class EstimatedTensor:
    """A `Summary` whose numbers are estimates."""

    shape: tuple[int, ...]
    dtype: DType
    fill: Scalar
    format: Format
    nnz: int
    degrees: Degrees
    bounds: Bounds


def estimated_tensor(
    shape: tuple[int, ...], nnz: int, degrees: Degrees, fill: Scalar = np.False_
) -> EstimatedTensor:
    """A summary with any values of the fill's dtype. Its format is dense or all compressed."""
    kind, dtype = DENSE if nnz == math.prod(shape) else COMPRESSED, fill.dtype
    format = Format((kind,) * len(shape), tuple(range(len(shape))))
    return EstimatedTensor(shape, dtype, fill, format, nnz, degrees, bounds_of_dtype(dtype))


def dense_size(indices: Iterable[Index]) -> float:
    """The number of points that the indices span, kept finite."""
    return float(min(math.prod([index.extent for index in indices]), LARGEST_ESTIMATE))


def dense_stats(estimator: Estimator[Any], indices: tuple[Index, ...]) -> Any:
    """The statistics of a tensor with no fill entry."""
    shape = tuple(index.extent for index in indices)
    tensor = estimated_tensor(shape, math.prod(shape), _full_degrees(shape))
    return estimator.from_tensor(tensor, indices)


def diagonal_stats(estimator: Estimator[Any], indices: tuple[Index, ...], nnz: int) -> Any:
    """The statistics of `nnz` entries that share no coordinate, as those of `(i == j)` do."""
    shape, most = tuple(index.extent for index in indices), (min(nnz, 1),) * len(indices)
    degrees = Degrees((nnz,) * len(shape), most, most)
    return estimator.from_tensor(estimated_tensor(shape, nnz, degrees), indices)


def summarize(
    estimator: Estimator[Any],
    stats: Any,
    indices: tuple[Index, ...],
    dtype: DType,
    fill: Scalar | None,
) -> EstimatedTensor:
    """What a result with these statistics will be like. A fill of None means that it is dense.

    The result is repeated along any of `indices` that the statistics lack.
    """
    shape = tuple(index.extent for index in indices)
    size = math.prod(shape)
    nnz, degrees = size, _full_degrees(shape)
    if fill is not None and indices:
        stats = estimator.annihilating_map([stats, dense_stats(estimator, indices)])
        nnz = _count(estimator, stats, size)
        degrees = _estimate_degrees(estimator, stats, indices, nnz) if nnz < size else degrees
    return estimated_tensor(shape, nnz, degrees, dtype.type(0 if fill is None else fill))


def _estimate_degrees(
    estimator: Estimator[Any], stats: Any, indices: tuple[Index, ...], nnz: int
) -> Degrees:
    """Estimate each degree as the size of a join with one entry, which pins some indices."""
    if len(indices) == 1:
        return Degrees((nnz,), (min(nnz, 1),), (nnz,))

    def pinned(fixed: tuple[Index, ...]) -> int:
        joined = estimator.annihilating_map([stats, diagonal_stats(estimator, fixed, 1)])
        room = math.prod(index.extent for index in indices if index not in fixed)
        return max(min(nnz, 1), _count(estimator, joined, min(nnz, room)))

    others = [tuple(other for other in indices if other != index) for index in indices]
    distinct = tuple(
        _count(estimator, estimator.aggregate(stats, rest), min(nnz, index.extent))
        for index, rest in zip(indices, others, strict=True)
    )
    largest = tuple(pinned((index,)) for index in indices)
    fanout = largest[::-1] if len(indices) == 2 else tuple(map(pinned, others))
    return Degrees(distinct, largest, fanout)


def _count(estimator: Estimator[Any], stats: Any, most: int) -> int:
    # Sums of logarithms land a hair above whole numbers, which must not round up.
    return min(math.ceil(estimator.estimate(stats) - 1e-6), most)


def _full_degrees(shape: tuple[int, ...]) -> Degrees:
    size = math.prod(shape)
    return Degrees(shape, tuple(size // max(extent, 1) for extent in shape), shape)
