"""Measures a tensor's traits and facts, the keys under which plans are cached."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.precision import MOST_NARROW_TERMS
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import FULL, FULL_DENSITY, Traits, coarsen, size_class
from galley_mlir.storage.storage import Storage

_MOST_INTERNED = 2**14
_SAMPLED_ABOVE = 2048
_SAMPLE = 211
_SMALL_MATRIX = 2**12
_LEAST_FOR_SPECIAL_CODE = 64
"""Smaller tensors take no time anyway, and are not worth a kernel of their own."""

_interned: dict[tuple[Any, ...], Traits] = {}


def traits_of(storage: Storage) -> Traits:
    """Callers on a hot path try `storage.traits` first, where the answer is kept."""
    traits = storage.traits
    if traits is None:
        fields = _measure(storage)
        traits = _interned.get(fields)
        if traits is None:
            if len(_interned) >= _MOST_INTERNED:
                _interned.clear()
            traits = _interned.setdefault(fields, Traits(*fields))
        storage.traits = traits
    return traits


def _measure(storage: Storage) -> tuple[Any, ...]:
    shape, format = storage.shape, storage.format
    if not shape:
        return (shape, storage.dtype, b"", format, storage.given_sparse, False, FULL)
    common = (
        shape,
        storage.dtype,
        storage.fill.tobytes(),
        format,
        storage.given_sparse,
        storage.persistent,
    )
    if format.levels.count(DENSE) == len(shape):
        size = FULL if _is_full(storage) else size_class(storage.nnz)
        return (*common, size, 32, False, (), (), _is_finite(storage))
    stored = len(storage.values)
    width = storage.index_dtype.itemsize * 8
    if stored < _LEAST_FOR_SPECIAL_CODE:
        return (*common, size_class(stored), width)
    singletons = tuple([level for level in range(1, len(shape)) if storage.is_unit(level)])
    finite = storage.persistent and _is_finite(storage)
    skew = tuple(map(size_class, storage.degrees.largest)) if storage.persistent else ()
    return (*common, size_class(stored), width, storage.all_ones, singletons, skew, finite)


def _is_finite(storage: Storage) -> bool:
    """Worth a look in a tensor that lasts, or in a small matrix such as a layer's weights."""
    stored = len(storage.values)
    is_cheap = storage.persistent or (len(storage.shape) > 1 and stored <= _SMALL_MATRIX)
    if not is_cheap or stored < _LEAST_FOR_SPECIAL_CODE or storage.dtype.kind != "f":
        return False
    return storage.bounds.finite


def _is_full(storage: Storage) -> bool:
    """A sample is enough to tell that a large array is too full to be worth counting."""
    values = storage.values
    if len(values) > _SAMPLED_ABOVE and storage.fill == 0:
        sample = values[:: len(values) // _SAMPLE | 1]
        if np.count_nonzero(sample) > 1.5 * FULL_DENSITY * len(sample):
            return True
    return storage.nnz > FULL_DENSITY * len(values)


class Facts:
    """What a plan has asked of its tensors. It is valid for those that give the same answers."""

    def __init__(self) -> None:
        self.bounds: dict[str, Bounds] = {}
        self.short_rows: dict[str, bool] = {}

    def or_none(self) -> Facts | None:
        """None if nothing was asked, so that a call has nothing to test."""
        return self if self.bounds or self.short_rows else None

    def ask(self, name: str, storage: Storage) -> Bounds:
        if name not in self.bounds:
            self.bounds[name] = _coarse(storage)
        return self.bounds[name]

    def ask_rows(self, name: str, storage: Storage) -> bool:
        return self.short_rows.setdefault(name, has_short_rows(storage))

    def hold_for(self, tensors: Any) -> bool:
        for name, bounds in self.bounds.items():
            if _coarse(tensors[name]) != bounds:
                return False
        for name, answer in self.short_rows.items():
            if has_short_rows(tensors[name]) != answer:
                return False
        return True


def has_short_rows(matrix: Storage) -> bool:
    """Whether a float32 sum can add up the entries under any node of the first level."""
    positions = matrix.levels[1].positions
    return positions is not None and bool(np.diff(positions).max(initial=0) <= MOST_NARROW_TERMS)


def _coarse(storage: Storage) -> Bounds:
    if storage.coarse_bounds is None:
        storage.coarse_bounds = coarsen(storage.bounds, storage.dtype)
    return storage.coarse_bounds
