"""Least squares by LAPACK, for a matrix that comes a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from galley_mlir.errors import SingularMatrixError
from galley_mlir.ir.operator import DType
from galley_mlir.runtime.blas_threads import BlasThreads
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_COPIES = 4
"""The rows so far, and LAPACK's copies of them."""


def working_bytes(rows: int, columns: int, dtype: DType) -> int:
    """The memory for so many rows at once."""
    return _COPIES * rows * columns * dtype.itemsize


def least_squares(
    blocks: Iterable[Storage], right: Array, cut_off: float, threads: int
) -> tuple[Array, Array]:
    """The shortest solution and the singular values.

    The rows so far and their right sides are rotated into a triangle before more are added, which
    changes neither result.
    """
    rows, done = np.empty((0, 0), right.dtype), 0
    for block in blocks:
        height, columns = block.shape
        new = np.hstack([dense_array(block), right[done : done + height]])
        if not np.isfinite(new[:, :columns]).all():
            raise SingularMatrixError(
                "lstsq: the matrix holds NaN or infinity. Replace them, as with np.nan_to_num."
            )
        with BlasThreads(threads, with_lapack=True):
            rows = np.vstack([np.linalg.qr(rows, "r")[:columns], new]) if done else new
        done += height
    with BlasThreads(threads, with_lapack=True):
        solution, _, _, values = np.linalg.lstsq(rows[:, :columns], rows[:, columns:], cut_off)
    return solution, values
