"""Measures what plans rely on: a tensor's traits, and the facts that a plan asks of its values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.precision import MOST_NARROW_TERMS
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import FULL, FULL_DENSITY, Traits, coarsen, size_class
from galley_mlir.stats.keys import KeySpread, crowding, measure_spread
from galley_mlir.storage.storage import Storage

_MOST_INTERNED = 2**14
_SAMPLED_ABOVE = 2048
_SAMPLE = 211
_SMALL_MATRIX = 2**12
_LEAST_KEYS = 2**11
_LEAST_FOR_SPECIAL_CODE = 64
"""Smaller tensors take no time anyway, and are not worth a kernel of their own."""

_interned: dict[tuple[Any, ...], Traits] = {}


def traits_of(storage: Storage) -> Traits:
    """The tensor's traits, which are measured once and kept in `storage.traits`."""
    traits = storage.traits
    if traits is None:
        traits = storage.traits = _intern(_measure(storage))
    return traits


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
        size = FULL if _is_full(storage) else size_class(storage.nnz)
        is_finite = (storage.persistent or len(shape) > 1) and _is_finite(storage)
        return (*common, size, 32, False, (), (), is_finite)
    stored = len(storage.values)
    width = storage.index_dtype.itemsize * 8
    if stored < _LEAST_FOR_SPECIAL_CODE:
        return (*common, size_class(stored), width)
    singletons = tuple([level for level in range(1, len(shape)) if storage.is_unit(level)])
    finite = storage.persistent and _is_finite(storage)
    skew = tuple(map(size_class, storage.degrees.largest)) if storage.persistent else ()
    return (*common, size_class(stored), width, storage.all_ones, singletons, skew, finite)


def _is_finite(storage: Storage) -> bool:
    """Whether it is known to be finite. Only a lasting tensor or a small matrix is scanned."""
    stored = len(storage.values)
    is_cheap = storage.persistent or stored <= _SMALL_MATRIX
    if not is_cheap or stored < _LEAST_FOR_SPECIAL_CODE or storage.dtype.kind != "f":
        return False
    return storage.bounds.finite


def _is_full(storage: Storage) -> bool:
    """Whether a dense array has too many entries for sparsity to pay. A sample may settle it."""
    values = storage.values
    if len(values) > _SAMPLED_ABOVE and storage.fill == 0:
        sample = values[:: len(values) // _SAMPLE | 1]
        if np.count_nonzero(sample) > 1.5 * FULL_DENSITY * len(sample):
            return True
    return storage.nnz > FULL_DENSITY * len(values)


@dataclass(slots=True)
class Conditions:
    """What tensors must be like for a plan to be right for them.

    Traits are part of the key under which the plan is kept. The rest are *facts*, which may cost a
    scan, so they are noted only when the optimizer asks for them, and tested before each reuse.
    """

    traits: Mapping[str, Traits]
    bounds: dict[str, Bounds] = field(default_factory=dict)
    short_rows: dict[str, bool] = field(default_factory=dict)
    crowdings: dict[str, float] = field(default_factory=dict)
    has_facts: bool = False

    def ask_bounds(self, tensors: Mapping[str, Any], name: str) -> Bounds:
        """The coarse bounds of a tensor's values, on which the plan relies from now on."""
        self.has_facts = True
        return self.bounds.setdefault(name, coarse_bounds(tensors[name]))

    def ask_short_rows(self, tensors: Mapping[str, Any], name: str) -> bool:
        """Whether a matrix has only short rows, on which the plan relies from now on."""
        self.has_facts = True
        return self.short_rows.setdefault(name, _has_short_rows(tensors[name]))

    def ask_spread(self, tensors: Mapping[str, Storage], name: str) -> KeySpread:
        """How a tensor's keys are spread. Far more or fewer groups call for another plan."""
        if tensors[name].stored >= _LEAST_KEYS:
            self.has_facts = True
            self.crowdings[name] = crowding(tensors[name])
        return measure_spread(tensors[name])

    def facts_hold(self, tensors: Mapping[str, Storage]) -> bool:
        for name, bounds in self.bounds.items():
            if coarse_bounds(tensors[name]) != bounds:
                return False
        for name, answer in self.short_rows.items():
            if _has_short_rows(tensors[name]) != answer:
                return False
        for name, share in self.crowdings.items():
            if not share / 2 <= crowding(tensors[name]) <= share * 2:
                return False
        return True


def _has_short_rows(matrix: object) -> bool:
    """Whether a float32 sum can add up the entries under any node of the first level."""
    positions = matrix.levels[1].positions if isinstance(matrix, Storage) else None
    return positions is not None and bool(np.diff(positions).max(initial=0) <= MOST_NARROW_TERMS)


def coarse_bounds(tensor: Any) -> Bounds:
    """Bounds of the tensor's values, widened so that many tensors share them."""
    if tensor.coarse_bounds is None:
        tensor.coarse_bounds = coarsen(tensor.bounds, tensor.dtype)
    return tensor.coarse_bounds
