"""The direct method: forms the matrix, and has LAPACK or SuperLU factorise it."""

from __future__ import annotations

import time
from typing import cast

import numpy as np

from galley_mlir.driver.solves.slices import formed_slices, slice_length
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.ir.expr import Index
from galley_mlir.runtime.linalg import factors
from galley_mlir.runtime.linalg.fill import Fill, measured_fill
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def directly(solver: Solver, right: Array) -> Array:
    """The solutions, by factors that are kept unless the matrix comes in slices."""
    if along := solver.system.longest_batch:
        length = slice_length(solver.system, along, solver.options.memory_limit)
        if length < along.extent:
            return _in_slices(solver, right, along, length)
    lu, start = solver.found.get("factors"), time.perf_counter()
    is_kept = lu is not None
    if lu is None:
        matrix, start = solver.matrix(), time.perf_counter()
        lu = solver.found["factors"] = _factors(solver, matrix, solver.found.get("fill"))
        solver.budget.hold(cast("Storage", lu))  # which needs only the size
    solution = _substituted(solver, lu, right)
    solver.note(lu.method + ", kept from before" * is_kept, time.perf_counter() - start)
    return solution


def _in_slices(solver: Solver, right: Array, along: Index, length: int) -> Array:
    system, solution, seconds = solver.system, np.empty_like(right), 0.0
    for part, matrix in formed_slices(system, along, length, solver.tensors, solver.runner):
        start, lu = time.perf_counter(), _factors(solver, matrix, None)
        where = (*[slice(None)] * system.batches.index(along), part)
        solution[where] = _substituted(solver, lu, right[where])
        method, seconds = lu.method, seconds + time.perf_counter() - start
        del lu, matrix  # before the next slice is formed
    solver.note(f"{method}, in slices of {length:,} along {along.name}", seconds)
    return solution


def _factors(solver: Solver, matrix: Storage, fill: Fill | None) -> factors.Factors:
    dtype, threads = np.result_type(matrix.dtype, np.float64), solver.options.threads
    if factors.is_dense(matrix):
        return factors.dense_factors(matrix, dtype, solver.budget, threads)
    columns = factors.block_diagonal(matrix, solver.budget)
    fill = fill or measured_fill(columns)
    return factors.sparse_factors(columns, fill, dtype, solver.budget, threads)


def _substituted(solver: Solver, lu: factors.Factors, right: Array) -> Array:
    sides = right.reshape(-1, solver.system.row.extent, solver.system.right_sides)
    if lu.dtype == right.dtype:
        return lu.solve(sides).reshape(right.shape)
    # Real factors take the real and the imaginary parts as right sides of their own.
    parts = lu.solve(np.ascontiguousarray(sides).view(lu.dtype))
    return np.ascontiguousarray(parts).view(right.dtype).reshape(right.shape)
