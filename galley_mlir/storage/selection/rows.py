"""Selects whole rows of a CSR matrix, or columns of a CSC one, as a minibatch does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from galley_mlir.storage.formats import CSR
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.levels import INT32_MAX, Level
from galley_mlir.storage.selection.spans import SpanLoops, children_of
from galley_mlir.storage.sparse_inputs import read_compressed
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import Checker, checked_values, corrupt, index_vector
from galley_mlir.storage.values import Array, DType

BATCHES_A_TENSOR = 8
"""A selection of at most one row in so many is a batch."""

_LEAST_UNREAD = 2**14
"""A raw matrix of fewer entries is validated whole in next to no time."""


def select_batch(source: Storage, keys: Array, loops: SpanLoops) -> Storage | None:
    """The fibers at a vector of integers, if they are a batch of a CSR or CSC matrix."""
    format, count = source.format, len(keys)
    (extent, _, _), level = source.levels
    if not 1 < count <= extent // BATCHES_A_TENSOR:
        return None
    keys = checked_keys(keys, extent, format.order[0])
    positions, coordinates, values = loops.copy_children(level, keys, source.values)
    if not count <= 8 * len(values) <= INT32_MAX:
        return None  # another format or a wider index suits these
    levels = Level(count), Level(level.size, positions.astype(coordinates.dtype), coordinates)
    shape = (count, level.size) if format == CSR else (level.size, count)
    batch = Storage(shape, format, levels, values, source.fill, source.given_sparse)
    batch.computed = True
    if source.persistent:
        batch.inherit_as_batch(source)
    return batch


@dataclass(frozen=True)
class RawBatch:
    """Some fibers of SciPy's CSR or CSC matrix. Reading them validates nothing else of it."""

    matrix: Any
    keys: Array

    @staticmethod
    def suits(matrix: Any, dimension: int, count: int) -> bool:
        """Whether so many positions along this dimension of any array are such a batch."""
        if not type(matrix).__module__.startswith("scipy.sparse") or len(matrix.shape) != 2:
            return False
        is_few = count <= matrix.shape[dimension] // BATCHES_A_TENSOR
        is_major = matrix.format == ("csr", "csc")[dimension]
        return is_few and is_major and len(matrix.data) >= _LEAST_UNREAD

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape
        return (len(self.keys), columns) if self.matrix.format == "csr" else (rows, len(self.keys))

    @property
    def dtype(self) -> DType:
        return self.matrix.dtype

    def read(self, name: str, check: Checker) -> Storage:
        matrix = self.matrix
        dimension = int(matrix.format == "csc")
        positions, coordinates = (index_vector(x, name) for x in (matrix.indptr, matrix.indices))
        values, extent = checked_values(matrix.data, name), matrix.shape[dimension]
        if len(positions) != extent + 1 or len(values) != len(coordinates):
            raise corrupt(name, "the lengths of its arrays do not agree")
        spans = children_of(positions, checked_keys(self.keys, extent, dimension))
        starts, stops = spans
        if ((starts < 0) | (stops < starts) | (stops > len(values))).any():
            raise corrupt(name, "its index pointer decreases, or leaves its entries")
        ends = spans.positions()
        arrays = SpanLoops().copy(spans, ends, (coordinates, values))
        if ends[-1] <= INT32_MAX:
            ends = ends.astype(coordinates.dtype)
        batch = read_compressed(matrix.format, self.shape, ends, arrays[0], arrays[1], name, check)
        batch.computed = True
        return batch
