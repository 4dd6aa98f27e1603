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

_WORKSPACE = 64
"""For each column, so that LAPACK works in blocks."""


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
    done = 0
    for block in blocks:
        new, new_sides = dense_array(block).astype(right.dtype), right[done : done + block.shape[0]]
        if not np.isfinite(new).all():
            raise SingularMatrixError(
                "lstsq: the matrix holds NaN or infinity. Replace them, as with np.nan_to_num."
            )
        if not done:
            rows, sides = new, new_sides
        else:
            rows, sides = _as_triangle(rows, sides, threads)
            rows, sides = np.vstack([rows, new]), np.vstack([sides, new_sides])
        done += len(new)
    with BlasThreads(threads, with_lapack=True):
        solution, _, _, values = np.linalg.lstsq(rows, sides, cut_off)
    return solution, values


def _as_triangle(rows: Array, sides: Array, threads: int) -> tuple[Array, Array]:
    from scipy.linalg import get_lapack_funcs

    factorise, rotate = get_lapack_funcs(("geqrf", "ormqr"), (rows,))
    columns, adjoint = rows.shape[1], "C" if rows.dtype.kind == "c" else "T"
    with BlasThreads(threads, with_lapack=True):
        factors, scales, *_ = factorise(rows, _WORKSPACE * columns)
        if sides.size:
            sides = rotate(
                "L", adjoint, factors, scales, sides, _WORKSPACE * (sides.shape[1] + 65)
            )[0]
    return np.triu(factors[:columns]), sides[:columns]
