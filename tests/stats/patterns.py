"""Summaries of small dense arrays, measured without the library's own storage."""

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.properties.bounds import bounds_of_values
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.stats import EstimatedTensor


def measure(array, fill=0):
    array = np.asarray(array)
    stored = array != fill
    axes = range(array.ndim)
    slices = [stored.sum(tuple(a for a in axes if a != axis)) for axis in axes]
    degrees = Degrees(
        tuple(int(np.count_nonzero(sizes)) for sizes in slices),
        tuple(int(sizes.max(initial=0)) for sizes in slices),
        tuple(int(np.max(stored.sum(axis), initial=0)) for axis in axes),
    )
    layout = Format((COMPRESSED,) * array.ndim, tuple(axes))
    fill, nnz = array.dtype.type(fill), int(stored.sum())
    return EstimatedTensor(
        array.shape, array.dtype, fill, layout, nnz, degrees, bounds_of_values(array)
    )


def described(shape, nnz, largest=None, dtype=np.float64, fill=0):
    """A sparse tensor given by its numbers. By default, entries are spread about evenly."""
    dtype = np.dtype(dtype)
    largest = largest or tuple(min(nnz, 2 * -(-nnz // extent)) for extent in shape)
    distinct = tuple(min(nnz, extent) for extent in shape)
    fanout = tuple(
        min(extent, nnz, *largest[:axis], *largest[axis + 1 :]) for axis, extent in enumerate(shape)
    )
    layout = Format((COMPRESSED,) * len(shape), tuple(range(len(shape))))
    bounds = bounds_of_values(np.array([0, 1], dtype))
    return EstimatedTensor(
        shape, dtype, dtype.type(fill), layout, nnz, Degrees(distinct, largest, fanout), bounds
    )
