"""Runs the stage of a solve by the method that it names."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves import direct, iterative
from galley_mlir.driver.solves.choice import automatically
from galley_mlir.driver.solves.kept import findings
from galley_mlir.driver.solves.least_squares import fitted, singular_values
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.driver.solves.system import System, system_of
from galley_mlir.driver.stages import Solving
from galley_mlir.errors import ConvergenceError, SingularMatrixError
from galley_mlir.frontend.solves import LEAST_SQUARES, SINGULAR_VALUES
from galley_mlir.runtime.linalg.factors import SMALL
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_COPIES = 3
"""The right sides, the solutions, and a copy of either in another dtype or order."""


class SingularIterationError(SingularMatrixError, ConvergenceError):
    """An iteration failed, and its matrix is known to be singular."""


def run_solve(stage: Solving, tensors: Mapping[str, Storage], runner: Runner) -> Storage:
    """The solution, which is stored dense."""
    system, budget = system_of(stage), runner.context.budget
    solver = Solver(system, tensors, runner, findings(system, tensors, runner.context.options))
    longest = max(system.row.extent, system.column.extent)
    cells = system.matrices * longest * system.right_sides
    budget.require(_COPIES * cells * system.dtype.itemsize, "The solution with its right sides")
    if system.is_empty:
        return _as_result(system, np.zeros([index.extent for index in system.result_indices]))
    try:
        with np.errstate(all="ignore"):
            return budget.hold(_as_result(system, _solution(solver)))
    except ConvergenceError as error:
        if isinstance(error.state, np.ndarray):
            error.state = _as_result(system, error.state)
        raise


def _solution(solver: Solver) -> Array:
    system, method = solver.system, solver.system.statement.method
    if method == SINGULAR_VALUES:
        return singular_values(solver).reshape([x.extent for x in system.result_indices])
    right = solver.array(system.right, system.right_indices)
    if method == LEAST_SQUARES:
        return fitted(solver, right)
    if method == "direct":
        return direct.directly(solver, right)
    start = system.start and solver.array(system.start, system.result_indices)
    if method == "auto":
        return automatically(solver, right, start)
    try:
        return iterative.iteratively(solver, method, right, start, math.inf)
    except ConvergenceError as failure:
        if system.matrices * system.column.extent <= SMALL:
            _raise_if_singular(solver, right, failure)
        raise


def _raise_if_singular(solver: Solver, right: Array, failure: ConvergenceError) -> None:
    """Name the cause of a failure, where the factors that tell it cost little."""
    try:
        direct.directly(solver, right)
    except SingularMatrixError as cause:
        error = SingularIterationError(*cause.args)
        error.state = failure.state
        raise error from None


def _as_result(system: System, solution: Array) -> Storage:
    axes = [*map(system.result_indices.index, system.statement.indices)]
    with np.errstate(all="ignore"):
        return dense_storage(np.asarray(solution.transpose(axes), system.result_dtype, "C"))
