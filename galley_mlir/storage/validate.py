"""Checks of untrusted shapes and index arrays, made before any native code reads them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from galley_mlir.errors import TensorError, mid_sentence
from galley_mlir.storage.levels import INT32, INT32_MAX, INT64, INT64_MAX, Level
from galley_mlir.storage.values import Array, DType, native_values

MAX_RANK = 64
CANONICAL, UNSORTED, CORRUPT = 0, 1, 2
_UNSIGNED: dict[DType, DType] = {INT32: np.dtype(np.uint32), INT64: np.dtype(np.uint64)}

Checker = Callable[[Array, Array, int], int]
"""`check_compressed_with_numpy`, or the compiled equivalent in `runtime.validation`."""


def check_compressed_with_numpy(positions: Array, coordinates: Array, size: int) -> int:
    """Classify a compressed level as `CANONICAL`, `UNSORTED` (or with duplicates) or `CORRUPT`.

    The arrays are contiguous and both int32 or both int64, and `positions` is known to run from 0
    to `len(coordinates)`. Corrupt means that it falls somewhere, or that a coordinate is outside
    `[0, size)`.
    """
    if (positions[1:] < positions[:-1]).any() or not _in_range(coordinates, size):
        return CORRUPT
    rising = np.empty(len(coordinates) + 1, bool)
    np.greater(coordinates[1:], coordinates[:-1], out=rising[1:-1])
    rising[positions.astype(np.intp, copy=False)] = True
    return CANONICAL if rising.all() else UNSORTED


def checked_shape(shape: Any, name: str) -> tuple[int, ...]:
    """The shape as a tuple of Python integers. One integer is a vector's."""
    try:
        sizes = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise TensorError(
            f"The shape of {mid_sentence(name)} must be whole numbers, not {shape!r}."
        ) from None
    if len(sizes) > MAX_RANK:
        raise TensorError(f"{name} has {len(sizes)} dimensions; at most {MAX_RANK} are supported.")
    if sizes and (min(sizes) < 0 or max(sizes) > INT64_MAX):
        raise TensorError(
            f"The extents of {mid_sentence(name)} must be from 0 to 2**63 - 1, not {sizes}."
        )
    return sizes


def plain_array(obj: Any, name: str) -> Array:
    """`np.asarray`, refusing what it would misread."""
    if type(obj) is np.ndarray:
        return obj
    if isinstance(obj, np.ma.MaskedArray):
        raise TensorError(
            f"{name} is a masked array, whose mask would be lost. Convert it with .filled(value)."
        )
    try:
        return np.asarray(obj)
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise TensorError(f"{name} cannot be read as an array of numbers: {error}") from error


def checked_values(values: Any, name: str) -> Array:
    """The values as a vector that kernels can read."""
    array = plain_array(values, name)
    if array.ndim != 1:
        raise TensorError(
            f"The values of {mid_sentence(name)} must be a vector, not of shape {array.shape}."
        )
    return native_values(array, name)


def index_vector(indices: Any, name: str) -> Array:
    """The indices as a contiguous vector of int32 or int64."""
    array = plain_array(indices, name)
    if array.ndim != 1 or (array.dtype.kind not in "iu" and array.size):
        raise TensorError(
            f"The indices of {mid_sentence(name)} must be vectors of integers, not {array.dtype} "
            f"of shape {array.shape}. Convert whole numbers with .astype(np.int64)."
        )
    flags = array.flags
    if array.dtype in _UNSIGNED and flags.c_contiguous and flags.aligned:
        return array
    return array.astype(INT32 if np.can_cast(array.dtype, INT32) else INT64)


def checked_coords(
    coords: Sequence[Any], shape: tuple[int, ...], count: int, name: str
) -> list[Array]:
    """The coordinates as one vector of `count` for each dimension, checked against its extent."""
    if len(coords) != len(shape):
        raise TensorError(
            f"{name} has {len(coords)} coordinate arrays for {len(shape)} dimensions. Give one "
            "array a dimension; transpose an array that has one row an entry."
        )
    columns = [index_vector(column, name) for column in coords]
    for dimension, (column, size) in enumerate(zip(columns, shape, strict=True)):
        if len(column) != count:
            raise TensorError(
                f"{name} has {count} values but {len(column)} coordinates in dimension "
                f"{dimension}. Give one coordinate a value."
            )
        if not _in_range(column, size):
            raise _out_of_range(column, size, f"Dimension {dimension} of {mid_sentence(name)}")
    return columns


def checked_level(
    positions: Any, coordinates: Any, parents: int, size: int, name: str, check: Checker
) -> tuple[Level, bool]:
    """A compressed level, and whether its coordinates are sorted and unique within each parent.

    Coordinates past the last position are spare room, as in SciPy, and are left out.
    """
    positions, coordinates = index_vector(positions, name), index_vector(coordinates, name)
    if len(positions) != parents + 1:
        raise corrupt(name, f"its index pointer has {len(positions)} items, not {parents + 1}")
    count = positions.item(-1)
    if positions.item(0) != 0 or not 0 <= count <= len(coordinates):
        raise corrupt(name, f"its index pointer must run from 0 to {len(coordinates)}")
    if count < len(coordinates):
        coordinates = coordinates[:count]
    if positions.dtype != coordinates.dtype or size > INT32_MAX or parents > INT32_MAX:
        positions = positions.astype(INT64, copy=False)
        coordinates = coordinates.astype(INT64, copy=False)
    verdict = check(positions, coordinates, size)
    if verdict == CORRUPT:
        if not _in_range(coordinates, size):
            raise _out_of_range(coordinates, size, name)
        raise corrupt(name, "its index pointer decreases")
    return Level(size, positions, coordinates), verdict == CANONICAL


def corrupt(name: str, cause: str) -> TensorError:
    """The error for a sparse array whose parts contradict each other."""
    return TensorError(f"{name} is corrupt: {cause}. Build it again from its entries.")


def _in_range(coordinates: Array, size: int) -> bool:
    """Whether all are in `[0, size)`, in one pass: as unsigned, negative ones are the largest."""
    if not len(coordinates):
        return True
    largest = int(coordinates.view(_UNSIGNED[coordinates.dtype]).max())
    return largest < size and (largest <= INT32_MAX or coordinates.dtype != INT32)


def _out_of_range(coordinates: Array, size: int, where: str) -> TensorError:
    low, high = int(coordinates.min()), int(coordinates.max())
    return TensorError(
        f"{where} has the coordinate {low if low < 0 else high}, outside its extent of {size}. "
        "Coordinates count from 0 and must be less than the extent."
    )
