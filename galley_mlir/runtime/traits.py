"""Measures a tensor's traits, under which its plans are kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.traits import (
    FULL,
    FULL_DENSITY,
    Traits,
    dense_size_class,
    size_class,
)
from galley_mlir.storage.storage import Storage

_MOST_INTERNED = 2**14
_SAMPLED_ABOVE = 2048
_SAMPLE = 211
_SMALL_MATRIX = 2**12
_LEAST_FOR_SPECIAL_CODE = 64
"""Smaller tensors take no time anyway, and are not worth a kernel of their own."""

Measure: TypeAlias = Callable[[Storage], Traits]

_interned: dict[tuple[Any, ...], Traits] = {}
_blind: BoundedCache[Traits, Traits] = BoundedCache(_MOST_INTERNED)


def traits_of(storage: Storage) -> Traits:
    """The tensor's traits, which are measured once and kept in `storage.traits`."""
    traits = storage.traits
    if traits is None:
        fields = _measure(storage)
        traits = storage.traits = _interned.get(fields) or _intern(fields)
    return traits


def blind_traits(storage: Storage) -> Traits:
    """Traits that hold for any contents in the tensor's format, and so take no scan."""
    if storage.persistent or not storage.shape:
        return storage.traits or traits_of(storage)
    if (known := _blind.get(storage.traits)) is not None:
        return known
    format, shape = storage.format, storage.shape
    common = (shape, storage.dtype, storage.fill.data.tobytes(), format, storage.given_sparse)
    if format.levels.count(DENSE) == len(shape):
        traits = full_traits(*common)
    else:
        width = storage.index_dtype.itemsize * 8
        traits = _intern((*common, False, size_class(math.prod(shape)), width))
    return traits if storage.traits is None else _blind.keep(storage.traits, traits)


def full_traits(
    shape: tuple[int, ...], dtype: DType, fill: bytes, format: Format, given_sparse: bool
) -> Traits:
    """The traits of a scalar or a `FULL` dense tensor that does not last, and may hold NaN."""
    common = (shape, dtype, fill, format, given_sparse, False, FULL)
    return _intern((*common, 32, False, (), (), False, False) if shape else common)


def spanning_traits(storage: Storage) -> Traits:
    """The traits of an operand that has all a query's indices. Dense zeros spare no work there."""
    if storage.format.levels.count(DENSE) == len(storage.shape):
        return blind_traits(storage)
    return storage.traits or traits_of(storage)


def measures_for(query: LogicalQuery, blind: bool) -> dict[str, Measure]:
    """For each operand of a query, the function that gives the traits that its plan rests on."""
    found = accesses(query.body)
    if blind:
        return {read.name: blind_traits for read in found}
    loops = {index for index in query.indices + query.reduced if index.extent > 1}
    narrow = {x.name for x in found if isinstance(query.body, Sweep) or not loops <= x.free}
    return {x.name: traits_of if x.name in narrow else spanning_traits for x in found}


def is_measured(measure: Measure, traits: Traits) -> bool:
    """Whether the function looked at a tensor's contents to give these traits."""
    return measure is traits_of or (measure is spanning_traits and not traits.format.is_dense)


def rough_traits(storage: Storage) -> Traits:
    """Traits that need no buffer, for a tensor that may be held on a cluster."""
    layout = (storage.shape, storage.dtype, storage.fill.tobytes(), storage.format)
    return _intern((*layout, False, False, size_class(storage.nnz) if storage.shape else FULL))


def _intern(fields: tuple[Any, ...]) -> Traits:
    """The one `Traits` with these fields, so that keys compare and hash by identity."""
    traits = _interned.get(fields)
    if traits is None:
        if len(_interned) >= _MOST_INTERNED:
            _interned.clear()
        traits = _interned.setdefault(fields, Traits(*fields))
    return traits


def _measure(storage: Storage) -> tuple[Any, ...]:
    shape, format = storage.shape, storage.format
    if not shape:
        return (shape, storage.dtype, b"", format, storage.given_sparse, False, FULL)
    common = (
        shape,
        storage.dtype,
        storage.fill.data.tobytes(),  # three times as fast as the scalar's own tobytes
        format,
        storage.given_sparse,
        storage.persistent,
    )
    if format.levels.count(DENSE) == len(shape):
        is_full = _is_full(storage)
        if is_full and len(shape) == 1 and not storage.persistent:
            return (*common, FULL, 32, False, (), (), False, False)
        size = FULL if is_full else dense_size_class(storage.nnz, shape, storage.persistent)
        is_scanned = storage.persistent or is_scanned_for_finite(shape, storage.dtype)
        is_finite = is_scanned and _is_finite(storage)
        return (*common, size, 32, False, (), (), is_finite, False)
    stored = len(storage.values)
    width = storage.index_dtype.itemsize * 8
    if stored < _LEAST_FOR_SPECIAL_CODE:
        return (*common, size_class(stored), width)
    singletons = tuple([level for level in range(1, len(shape)) if storage.is_unit(level)])
    largest = storage.degrees.largest if storage.persistent else storage.inherited
    finite, skew = bool(largest) and _is_finite(storage), tuple(map(size_class, largest))
    special = storage.all_ones, singletons, skew, finite, storage.borrows_lasting_levels
    return (*common, size_class(stored), width, *special)


def is_scanned_for_finite(shape: tuple[int, ...], dtype: DType) -> bool:
    """Whether a dense tensor that does not last is tested for NaN: only a small matrix is."""
    is_small = len(shape) > 1 and _LEAST_FOR_SPECIAL_CODE <= math.prod(shape) <= _SMALL_MATRIX
    return is_small and dtype.kind == "f"


def _is_finite(storage: Storage) -> bool:
    has_floats = storage.dtype.kind == "f" and len(storage.values) >= _LEAST_FOR_SPECIAL_CODE
    return has_floats and storage.bounds.finite


class Sample(NamedTuple):
    """A dense array is full if more than `most` of its values at this stride are set."""

    stride: int
    most: int


@lru_cache(maxsize=1024)
def sample_of(size: int, fill: Scalar) -> Sample | None:
    """Where to look first in a dense array whose fill is zero. A short one is looked at whole."""
    if fill:
        return None
    if size <= _SAMPLED_ABOVE:
        return Sample(1, int(FULL_DENSITY * size))
    stride = size // _SAMPLE | 1
    return Sample(stride, int(1.5 * FULL_DENSITY * -(-size // stride)))


def _is_full(storage: Storage) -> bool:
    """Whether a dense array has too many entries for sparsity to pay. A sample may settle it."""
    values = storage.values
    sample = sample_of(len(values), storage.fill)
    if sample and np.count_nonzero(values[:: sample.stride]) > sample.most:
        return True
    return storage.nnz > FULL_DENSITY * len(values)
