"""Gathers the batches of a result as they come, so that each is freed while still in the cache."""

from __future__ import annotations

import threading

import numpy as np

from galley_mlir.backends.mlir.slicing.parts import join
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.levels import INT32, INT32_MAX, Level
from galley_mlir.storage.storage import Storage

_HEADROOM = 2
"""Room for this many times the entries that the first batch suggests. Unused pages are free."""


class Collector:
    """Builds a result from its batches, copying dense or CSR rows straight into place.

    From the first batch of another kind, or that finds no room, they are joined at the end.
    """

    def __init__(self, first: Storage, axis: int, extent: int, budget: Budget, what: str) -> None:
        self.axis, self.budget, self.what = axis, budget, what
        self.format, self.fill, self.given_sparse = first.format, first.fill, first.given_sparse
        self.shape = first.shape
        self.lock = threading.Lock()
        self.waiting: dict[int, Storage] = {}
        self.placed = self.rows = self.entries = 0
        is_csr = len(first.levels) == 2 and first.levels[1].coordinates is not None
        capacity = first.stored * -(-extent // first.shape[axis]) * (_HEADROOM if is_csr else 1)
        self.is_placing = (
            first.format.order[0] == axis
            and first.levels[0].coordinates is None
            and (first.format.is_dense or (is_csr and max(capacity, *first.shape) < INT32_MAX))
            and not budget.tallies
            and 2 * capacity * first.dtype.itemsize < budget.room()
        )
        self.values = np.empty(capacity if self.is_placing else 0, first.dtype)
        self.coordinates = np.empty(len(self.values) * is_csr, INT32)
        self.positions = np.zeros((extent + 1) * (is_csr and self.is_placing), INT32)

    def add(self, number: int, batch: Storage) -> None:
        ready = []
        with self.lock:
            self.waiting[number] = batch
            while self.is_placing and (part := self.waiting.get(self.placed)) is not None:
                is_alike = part.format == self.format and part.fill.tobytes() == self.fill.tobytes()
                self.is_placing = is_alike and self.entries + part.stored <= len(self.values)
                if self.is_placing:
                    ready.append((self.waiting.pop(self.placed), self.rows, self.entries))
                    self.placed += 1
                    self.rows += part.shape[self.axis]
                    self.entries += part.stored
                    self.given_sparse |= part.given_sparse
        for part, row, start in ready:
            self.values[start : start + part.stored] = part.values
            if not self.format.is_dense:
                _, positions, coordinates = part.levels[1]
                self.coordinates[start : start + part.stored] = coordinates
                self.positions[row + 1 : row + len(positions)] = positions[1:] + start

    def finish(self) -> Storage:
        parts = [self.waiting.pop(number) for number in sorted(self.waiting)]
        if self.placed:
            shape = (*self.shape[: self.axis], self.rows, *self.shape[self.axis + 1 :])
            levels = [Level(shape[dimension]) for dimension in self.format.order]
            self.values.resize(self.entries, refcheck=False)
            if not self.format.is_dense:
                self.coordinates.resize(self.entries, refcheck=False)
                levels[1] = Level(levels[1].size, self.positions[: self.rows + 1], self.coordinates)
            buffers = tuple(levels), self.values
            parts.insert(0, Storage(shape, self.format, *buffers, self.fill, self.given_sparse))
        return join(parts, self.axis, self.budget, self.what)
