"""A stand-in for a tensor that is yet to be computed, on which plans can be forecast."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np

from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.ir.properties.traits import (
    FULL,
    FULL_DENSITY,
    Traits,
    coarsen,
    dense_size_class,
    size_class,
)
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.shared_levels import SharedLevels
from galley_mlir.storage.storage import Storage
from galley_mlir.threadsafe import kept_property


@dataclass(frozen=True)
class Expected:
    """The `Summary` that estimates give of a tensor. `nnz` is an upper bound."""

    shape: tuple[int, ...]
    dtype: DType
    fill: Scalar
    format: Format
    nnz: int
    given_sparse: bool
    find_bounds: Callable[[], Bounds]
    known_degrees: Degrees | None = None
    shared: SharedLevels | None = None
    persistent: ClassVar[bool] = False
    counts_as_sparse: ClassVar[None] = None

    @property
    def index_dtype(self) -> DType:
        return np.dtype(f"int{self.traits.index_width}")

    @kept_property
    def bounds(self) -> Bounds:
        return self.find_bounds()

    @kept_property
    def coarse_bounds(self) -> Bounds:
        return coarsen(self.bounds, self.dtype)

    @property
    def degrees(self) -> Degrees:
        if self.known_degrees is not None:
            return self.known_degrees
        size = math.prod(self.shape)
        along = tuple(min(extent, self.nnz) for extent in self.shape)
        largest = tuple(min(size // max(extent, 1), self.nnz) for extent in self.shape)
        return Degrees(along, largest, along)

    @kept_property
    def traits(self) -> Traits:
        is_full = self.format.is_dense and self.nnz > FULL_DENSITY * math.prod(self.shape)
        width = 64 if max(self.shape, default=0) >= 2**31 else 32
        size = FULL if is_full or not self.shape else size_class(self.nnz)
        if size != FULL and self.format.is_dense:
            size = dense_size_class(self.nnz, self.shape, False)
        layout = (self.shape, self.dtype, self.fill.tobytes(), self.format)
        borrows = self.shared is not None and self.shared.last
        return Traits(*layout, self.given_sparse, False, size, width, borrows_levels=borrows)

    def share(self) -> SharedLevels | None:
        return self.shared


Operands: TypeAlias = Mapping[str, Storage | Expected]


def expect_entries(shape: tuple[int, ...], dtype: DType, fill: Scalar, entries: int) -> Expected:
    """A tensor of which nothing more is known than that it has at most so many entries."""
    is_dense = not shape or entries >= math.prod(shape)
    format = dense_format(len(shape)) if is_dense else sparse_format(shape, entries)
    entries = min(entries, math.prod(shape))
    return Expected(shape, dtype, fill, format, entries, True, partial(bounds_of_dtype, dtype))
