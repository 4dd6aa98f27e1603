"""Turns what users pass (arrays, scalars, axes, shapes and dtypes) into what the graph holds."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.graph import Input, LazyBase, Shape, View, scalar_view, view_of
from galley_mlir.frontend.lazy.refusals import IndexingError, UnsupportedError
from galley_mlir.ir.operator import DType
from galley_mlir.storage.values import supported_dtype

PYTHON_SCALARS = (bool, int, float, complex)


def as_view(operand: Any) -> View:
    """The view of a lazy array, or a new input for anything else."""
    if isinstance(operand, View):
        return operand
    if isinstance(operand, LazyBase):
        return operand._view
    if isinstance(operand, np.ma.MaskedArray):
        raise UnsupportedError("a masked array would lose its mask; pass x.filled(value) instead")
    if not (hasattr(operand, "shape") and isinstance(getattr(operand, "dtype", None), np.dtype)):
        return _from_python(operand)
    shape = tuple(map(int, operand.shape))
    return view_of(Input(shape, supported_dtype(operand.dtype, "An operand"), (), operand))


def _from_python(operand: Any) -> View:
    if isinstance(operand, list | tuple) and _holds_arrays(operand):
        raise UnsupportedError("a list of lazy or sparse arrays is no array; join them by np.stack")
    if getattr(operand, "requires_grad", False) is True:
        raise UnsupportedError(
            "a PyTorch tensor that requires a gradient would lose it here; pass it as an argument "
            "of a galley_mlir.torch.function, or detach() it"
        )
    try:
        array = np.asarray(operand)
    except ValueError as error:
        raise ProgramError(f"this {type(operand).__name__} is no array: {error}") from error
    if array.dtype == object:
        raise UnsupportedError(
            f"a value of type {type(operand).__name__} is no array of numbers that fit 64 bits; "
            "pass a NumPy, SciPy or pydata/sparse array, a Tensor or a scalar"
        )
    if type(operand) in PYTHON_SCALARS:
        return scalar_view(array[()])
    return as_view(array)


def _holds_arrays(items: Iterable[Any]) -> bool:
    return any(
        _holds_arrays(item) if isinstance(item, list | tuple) else isinstance(item, View | LazyBase)
        for item in items
    )


def as_dtype(spec: Any) -> DType:
    """The dtype that we compute in for this one: native, and float32 for float16."""
    try:
        dtype = np.dtype(spec)
    except TypeError as error:
        raise UnsupportedError(f"{spec!r} is no dtype; name one such as np.float64") from error
    return np.dtype(np.float32) if dtype == np.float16 else supported_dtype(dtype, "The result")


def as_integer(value: Any, what: str) -> int:
    try:
        return operator.index(value)
    except TypeError as error:
        raise UnsupportedError(f"{what} must be an integer, not {type(value).__name__}") from error


def as_integers(values: Any, what: str) -> tuple[int, ...]:
    """One integer or several, as a tuple."""
    several = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1
    return tuple(as_integer(value, what) for value in (values if several else [values]))


def as_shape(shape: Any) -> Shape:
    extents = as_integers(shape, "an extent")
    if any(extent < 0 for extent in extents):
        raise ProgramError(f"the shape {extents} has a negative extent")
    return extents


def as_axis(axis: Any, ndim: int) -> int:
    number = as_integer(axis, "an axis")
    if not -ndim <= number < ndim:
        raise IndexingError(f"axis {number} is out of bounds for an array of {ndim} dimensions")
    return number % ndim


def as_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    """The axes as distinct numbers from 0. None means all."""
    if axes is None:
        return tuple(range(ndim))
    numbers = tuple(as_axis(axis, ndim) for axis in as_integers(axes, "an axis"))
    if len(set(numbers)) != len(numbers):
        raise ProgramError(f"the axes {axes} name one twice")
    return numbers


def broadcast_shapes(*shapes: Shape) -> Shape:
    """`numpy.broadcast_shapes`, without its limits on the size and the number of dimensions."""
    rank = max(map(len, shapes), default=0)
    result = [1] * rank
    for shape in shapes:
        for dimension, extent in enumerate(shape, rank - len(shape)):
            if result[dimension] == 1:
                result[dimension] = extent
            elif extent not in (1, result[dimension]):
                listed = " and ".join(map(str, shapes))
                raise ProgramError(f"the shapes {listed} cannot be broadcast together")
    return tuple(result)
