"""Least squares: by orthogonal factors, or by CG on the normal equations where those cost much."""

from __future__ import annotations

import contextlib
import math
import time
from functools import lru_cache

import numpy as np

from galley_mlir.driver.solves import costs, iterative
from galley_mlir.driver.solves.products import widened
from galley_mlir.driver.solves.slices import formed_slices, slice_length
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.driver.solves.system import System
from galley_mlir.errors import ConvergenceError, MemoryLimitError
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Aggregate, Index
from galley_mlir.ir.input import Solve
from galley_mlir.ir.operators import ADD, CONJUGATE, MULTIPLY
from galley_mlir.logical.rules.rename_apart import renamed_apart
from galley_mlir.runtime.linalg.least_squares import least_squares, working_bytes
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.values import Array

_RESIDUAL = 1e-12
"""The `rtol` of the normal equations. With less, CG would drift along the null space."""

_MOST_UNEVEN = 1e3

FACTORISED = "least squares by LAPACK"


def fitted(solver: Solver, right: Array) -> Array:
    """The shortest solution of least residual."""
    passes = trial_passes(solver)
    if passes == math.inf or (passes and _has_even_columns(solver)):
        normal = Solver(normal_equations(solver.system), solver.tensors, solver.runner, {})
        sides = normal.array(normal.system.right, normal.system.right_indices)
        with contextlib.suppress(*[ConvergenceError] * (passes < math.inf)):
            return iterative.iteratively(normal, "cg", sides, None, passes)
    shape = [index.extent for index in solver.system.result_indices]
    return _factorised(solver, right.reshape(len(right), -1))[0].reshape(shape)


def _has_even_columns(solver: Solver) -> bool:
    """Whether their lengths are alike. The normal equations square any difference."""
    system = normal_equations(solver.system, is_scaled=True)
    w = Solver(system, solver.tensors, solver.runner, {}).run("gmres preconditioner", {})["w"]
    inverse_squares = np.abs(dense_array(w.fetched()))
    return bool(inverse_squares.max() <= _MOST_UNEVEN**2 * inverse_squares.min())


def singular_values(solver: Solver) -> Array:
    """One for each column, with zeros for those beyond the rows."""
    system = solver.system
    nothing = np.empty((system.row.extent, 0), system.dtype)
    values = solver.once("singular values", lambda: _factorised(solver, nothing)[1])
    return np.pad(values.astype(system.dtype), (0, system.column.extent - len(values)))


def trial_passes(solver: Solver) -> float:
    """How many passes CG may make. It cannot leave out small singular values, as LAPACK can."""
    system, cost = solver.system, costs.least_squares_cost(solver.system)
    rows, columns = system.row.extent, system.column.extent
    stored = [solver.tensors[name] for name in system.reads]
    entries = sum(x.nnz for x in stored)
    if system.statement.rtol > np.finfo(float).eps * max(rows, columns):
        return 0
    size = working_bytes(min(rows, 3 * columns), columns, system.dtype)
    if cost > costs.LONGEST or size > solver.budget.room(size):
        return math.inf
    if cost <= costs.QUICK or 4 * entries > rows * columns:
        return 0
    product = 2 * costs.MATRIX_ENTRY * (entries + rows)
    return cost // costs.pass_cost(system, "cg", product, solver.options.backend)


@lru_cache(maxsize=256)
def normal_equations(system: System, *, is_scaled: bool = False) -> System:
    """By default they get no preconditioner, so that CG finds the shortest of several solutions."""
    row, column, statement = system.row, system.column, system.statement
    other = Index(f"{column.name}'", column.extent)
    matrix, right = (widened(x, system.dtype) for x in (system.formula, statement.right))
    adjoint = renamed_apart(matrix, {column: other}, (row, *system.result_indices))
    adjoint = apply(CONJUGATE, adjoint) if system.dtype.kind == "c" else adjoint
    gram, sides = (Aggregate(ADD, (row,), apply(MULTIPLY, adjoint, x)) for x in (matrix, right))
    normal = Solve(statement.name, statement.indices, other, column, gram, sides, "cg", _RESIDUAL)
    return System(normal, system.definitions.values(), is_scaled=is_scaled)


def _factorised(solver: Solver, right: Array) -> tuple[Array, Array]:
    system, start = solver.system, time.perf_counter()
    rows, columns = system.row.extent, system.column.extent
    length = max(slice_length(system, system.row, solver.options.memory_limit), 2 * columns)
    size = working_bytes(min(rows, length + columns), columns + right.shape[1], system.dtype)
    try:
        solver.budget.require(size, "The dense factorisation of lstsq")
    except MemoryLimitError as error:
        error.add_note("Of lstsq's results, only the rank and the singular values always need it.")
        raise
    if length < rows:
        slices = formed_slices(system, system.row, length, solver.tensors, solver.runner)
        blocks = (block for _, block in slices)
    else:
        blocks = (block for block in [solver.matrix()])
    solution, values = least_squares(blocks, right, system.statement.rtol, solver.options.threads)
    solver.found["singular values"] = values
    solver.note(FACTORISED, time.perf_counter() - start)
    return solution, values
