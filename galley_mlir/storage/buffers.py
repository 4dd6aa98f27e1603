"""`Buffers`: the part of a `Storage` that conversion and measurement read."""

from __future__ import annotations

from typing import Any

from galley_mlir.ir.formats import Format
from galley_mlir.storage.levels import INT32, Level
from galley_mlir.storage.values import Array, DType, count_differing


class Buffers:
    """A tensor's arrays in one format, which are valid and never change.

    `levels` are in stored order and share one index dtype. `values` is flat, contiguous, aligned
    and native-endian. `fill`, the value of every unstored entry, is a NumPy scalar of `dtype`.
    """

    __slots__ = ("_nnz", "dtype", "fill", "format", "levels", "shape", "values")

    shape: tuple[int, ...]
    format: Format
    levels: tuple[Level, ...]
    values: Array
    fill: Any
    dtype: DType
    _nnz: int | None

    @property
    def stored(self) -> int:
        """The number of stored values, some of which may equal the fill."""
        return len(self.values)

    @property
    def index_dtype(self) -> DType:
        for level in self.levels:
            if level.coordinates is not None:
                return level.coordinates.dtype
        return INT32

    @property
    def nbytes(self) -> int:
        """The size of this layout's own buffers."""
        return sum(array.nbytes for array in self.buffers())

    @property
    def nnz(self) -> int:
        """The number of entries that differ from the fill. A producer that knows it may set it."""
        if self._nnz is None:
            self._nnz = count_differing(self.values, self.fill)
        return self._nnz

    @nnz.setter
    def nnz(self, count: int) -> None:
        self._nnz = count

    def buffers(self) -> list[Array]:
        """The values and every index array."""
        indices = [array for level in self.levels for array in level[1:] if array is not None]
        return [self.values, *indices]
