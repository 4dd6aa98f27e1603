"""The buffers that a kernel appends a sparse result to, and how they become a storage."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.ir.formats import HASH
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch import workspaces
from galley_mlir.storage.assemble import assemble
from galley_mlir.storage.levels import Level, build_tree, walk_tree
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_ASSEMBLY_BYTES = 40
"""The temporary bytes an entry takes while its coordinates are sorted or made into levels."""

_NEARLY_FULL = 0.7
"""Shrinking a buffer that is this full would only keep `malloc` from reusing it."""


class EntryBuffers:
    """Values, then a list of coordinates for each level from the rows to the last sparse one.

    Where dense levels follow, an entry's value is a block, and one spare block ends the buffer.
    """

    def __init__(self, query: PhysicalQuery, fill: Scalar, *, overwrites_rows: bool) -> None:
        result = query.form.result
        self.format, self.fill = query.format, fill
        self.shape = tuple(index.extent for index in query.indices)
        self.index_dtype = workspaces.integer(result.index_width)
        self.sizes = [query.loops[loop].extent for loop in result.loops]
        self.listed = range(result.rows, result.listed)
        self.row_levels = tuple(map(Level, self.sizes[: result.rows]))
        self.block_levels = tuple(map(Level, self.sizes[result.listed :]))
        self.rows = math.prod(self.sizes[: result.rows])
        self.positions_bytes = self.rows * self.index_dtype.itemsize
        self.block = math.prod(self.sizes[result.listed :])
        self.starts_filled = len(self.block_levels) > overwrites_rows
        self.is_hash = HASH in result.levels
        self.is_final = len(self.listed) == 1 and not self.is_hash
        self.entry_bytes = self.block * fill.itemsize + len(self.listed) * self.index_dtype.itemsize
        self.peak_entry_bytes = self.entry_bytes + (0 if self.is_final else _ASSEMBLY_BYTES)

    @property
    def touches_every_page(self) -> bool:
        return self.starts_filled and any(self.fill.tobytes())

    def allocate(self, capacity: int) -> list[Array]:
        shape = (capacity + 1, self.block) if self.block_levels else (capacity,)
        if self.starts_filled:
            values = workspaces.filled(shape, self.fill)
        else:
            values = np.empty(shape, self.fill.dtype)
        buffers = [values]
        for _ in self.listed:
            buffers.append(np.empty(capacity, self.index_dtype))
        return buffers

    def trim(self, buffers: list[Array], count: int, *, exactly: bool) -> None:
        for number, buffer in enumerate(buffers):
            if exactly or count < _NEARLY_FULL * len(buffer):
                buffer.resize((count, *buffer.shape[1:]), refcheck=False)
            elif count < len(buffer):
                buffers[number] = buffer[:count]

    def storage(self, positions: Array, buffers: list[Array], given_sparse: bool) -> Storage:
        values, first, *deeper = buffers
        positions[-1] = len(first)
        if not self.row_levels:
            positions[0] = 0
        levels = (*self.row_levels, Level(self.sizes[self.listed[0]], positions, first))
        columns = [] if self.is_final else walk_tree(levels, first) + deeper
        if self.block_levels:
            if columns:
                stop = self.listed.stop
                levels, _ = build_tree(
                    self.format.levels[:stop], self.sizes[:stop], columns, first, 0
                )
            levels, values = levels + self.block_levels, values.reshape(-1)
        if self.is_final or self.block_levels:
            storage = Storage(self.shape, self.format, levels, values, self.fill, given_sparse)
        else:
            coords = [columns[self.format.order.index(d)] for d in range(len(columns))]
            arguments = (self.shape, self.format, coords, values, self.fill)
            storage = assemble(*arguments, is_sorted=not self.is_hash, given_sparse=given_sparse)
        if not self.block_levels:
            storage.nnz = len(first)
        storage.computed = True
        return storage
