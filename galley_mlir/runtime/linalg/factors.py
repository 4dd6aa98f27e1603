"""LU factors of a square matrix or a batch of them, within a call's memory limit."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import SingularMatrixError
from galley_mlir.ir.operator import DType
from galley_mlir.runtime.blas_threads import BlasThreads
from galley_mlir.runtime.linalg.fill import Fill, has_hubs
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.assemble import dense_array, entries
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

SMALL = 96
"""A system of up to so many unknowns is solved as a dense one, and factorised anew each time."""

_DENSE_FROM = 0.2
"""A matrix with this share of entries is factorised as a dense one, since it would fill anyway."""

_EVEN_BITS = 12

LAPACK, SUPERLU = "LU factors by LAPACK", "sparse LU factors by SuperLU"
_FACTORS = "The factorisation of the matrix"


@dataclass(frozen=True, eq=False)
class Factors:
    """What solves a matrix's systems. Right sides and solutions are `[batch, unknown, side]`."""

    solve: Callable[[Array], Array]
    dtype: DType
    method: str
    nbytes: int = 0


def is_dense(matrix: Any) -> bool:
    """Whether LAPACK takes the matrix, which may be an expected one. Else SuperLU does."""
    if math.prod(matrix.shape[-2:]) <= SMALL**2 or matrix.fill != 0:
        return True
    return matrix.format.is_dense or matrix.nnz >= _DENSE_FROM * math.prod(matrix.shape)


def singular() -> SingularMatrixError:
    return SingularMatrixError(
        "The matrix is singular, so the system has no single solution. Add a small multiple of "
        "the identity, or use np.linalg.lstsq."
    )


def dense_factors(matrix: Storage, dtype: DType, budget: Budget, threads: int) -> Factors:
    """LAPACK's, for a tensor whose last two dimensions are the rows and the columns."""
    size, cells = matrix.shape[-1], math.prod(matrix.shape)
    if size <= SMALL or cells > size * size:
        is_at_hand = matrix.format.is_dense and matrix.dtype == dtype
        budget.require((size * size + 2 * cells * (not is_at_hand)) * dtype.itemsize, _FACTORS)
        batch = dense_array(matrix).astype(dtype, copy=False).reshape(-1, size, size)
        return Factors(partial(_solve_each, batch, threads), dtype, LAPACK)
    from scipy.linalg import get_lapack_funcs

    budget.require(cells * dtype.itemsize * (1 if matrix.format.is_dense else 2), _FACTORS)
    by_columns = np.array(dense_array(matrix).reshape(size, size), dtype, order="F")
    factorise, substitute = get_lapack_funcs(("getrf", "getrs"), (by_columns,))
    with BlasThreads(threads, with_lapack=True):
        factors, pivots, zero_at = factorise(by_columns, overwrite_a=True)
    if zero_at:
        raise singular()

    def solve(right: Array) -> Array:
        with BlasThreads(threads, with_lapack=True):
            return substitute(factors, pivots, right[0])[0][None]

    return Factors(solve, dtype, LAPACK, factors.nbytes)


def _solve_each(batch: Array, threads: int, right: Array) -> Array:
    try:
        with nullcontext() if batch.shape[-1] <= SMALL else BlasThreads(threads, with_lapack=True):
            return np.linalg.solve(batch, right)
    except np.linalg.LinAlgError:
        raise singular() from None


def block_diagonal(matrix: Storage, budget: Budget) -> Any:
    """A SciPy array by columns, with the matrices of a batch along its diagonal."""
    import scipy.sparse

    budget.require(matrix.nnz * (24 + 2 * matrix.dtype.itemsize), _FACTORS)
    (*batches, rows, columns), values = entries(matrix, drop_fill=True)
    if batches:
        first = np.ravel_multi_index(batches, matrix.shape[:-2]) * matrix.shape[-1]
        rows, columns = first + rows, first + columns
    size = math.prod(matrix.shape[:-1])
    return scipy.sparse.csc_array((values, (rows, columns)), (size, size))


def sparse_factors(matrix: Any, fill: Fill, dtype: DType, budget: Budget, threads: int) -> Factors:
    """SuperLU's, for what `block_diagonal` gave."""
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    if not np.isfinite(matrix.data).all():
        return Factors(lambda right: np.full_like(right, np.nan), dtype, "NaN, as in the matrix")
    size, matrix = matrix.shape[0], copy.copy(matrix.astype(dtype, copy=False))
    budget.require(fill.nbytes(dtype), _FACTORS)
    if max(size, matrix.nnz) >= 2**31:
        raise MemoryError("SuperLU takes fewer than 2**31 entries")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    scales = _row_scales(matrix)
    if scales is not None:
        matrix.data = matrix.data * scales[matrix.indices]
    diagonal = abs(matrix.diagonal())
    # SuperLU may read out of bounds where no choice of pivots avoids an unstored entry.
    if not diagonal.all() and structural_rank(matrix.T) < size:
        raise singular()
    # Pivots stay on a dominant diagonal, and so an order for the symmetric pattern holds.
    is_dominant = (2.001 * diagonal >= abs(matrix).sum(axis=0)).all()
    is_symmetric = bool(is_dominant) and not has_hubs(matrix)
    order = "MMD_AT_PLUS_A" if is_symmetric else "COLAMD"
    try:
        with BlasThreads(threads, with_lapack=True):
            factors = splu(matrix, order, options={"SymmetricMode": is_symmetric})
    except RuntimeError as error:
        if "alloc" in str(error).lower():
            raise MemoryError(str(error)) from None
        raise singular() from None

    def solve(right: Array) -> Array:
        with BlasThreads(threads, with_lapack=True):
            sides = right.reshape(size, -1)
            sides = sides if scales is None else sides * scales[:, None]
            return factors.solve(sides).reshape(right.shape)

    return Factors(solve, dtype, SUPERLU, factors.nnz * (dtype.itemsize + 4))


def _row_scales(matrix: Any) -> Array | None:
    """Powers of two that even out rows of very different sizes, which would mislead the pivots."""
    sizes = np.zeros(matrix.shape[0])
    np.maximum.at(sizes, matrix.indices, abs(matrix.data))
    exponents = np.frexp(sizes)[1].clip(-1000, 1000)
    return np.ldexp(1.0, -exponents) if np.ptp(exponents) > _EVEN_BITS else None
