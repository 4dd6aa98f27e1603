"""Tells how a solve is expected to run, without running it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves import iterative, least_squares
from galley_mlir.driver.solves.choice import priced
from galley_mlir.driver.solves.slices import forecast_slice, slice_length
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.driver.solves.system import FORMED, Source, system_of
from galley_mlir.driver.stages import Solving
from galley_mlir.frontend.solves import LEAST_SQUARES, SINGULAR_VALUES
from galley_mlir.runtime.linalg.factors import LAPACK, SMALL, SUPERLU, is_dense
from galley_mlir.storage.ingest import as_storage


def forecast_solve(stage: Solving, known: Mapping[str, Any], runner: Runner) -> Expected:
    """The expected solution. The runner's programs are forecast too, and add their reports."""
    solver = Solver(system_of(stage), known, runner, {})
    system = solver.system
    if not system.is_empty:
        _expect(solver, system.right)
        solver.note(_method(solver), None)
    return system.result


def _method(solver: Solver) -> str:
    """Forecast the method that is tried first, and say what it is."""
    system, method = solver.system, solver.system.statement.method
    if method == LEAST_SQUARES and (passes := least_squares.trial_passes(solver)):
        normal = least_squares.normal_equations(system)
        _iteration(Solver(normal, solver.tensors, solver.runner, {}), "cg")
        return "cg on the normal equations" + _then(passes, least_squares.FACTORISED)
    if method in (LEAST_SQUARES, SINGULAR_VALUES):
        _expect(solver, system.matrix)
        return least_squares.FACTORISED
    if method in ("cg", "gmres"):
        _iteration(solver, method)
        return f"{method}, with the diagonal as its preconditioner"
    is_open = method == "auto" and system.column.extent > SMALL
    if is_open and (passes := priced(solver).passes(solver, "cg")):
        _iteration(solver, "cg")
        return "cg as above, or gmres if the matrix is not symmetric" + _then(passes, "LU factors")
    if along := system.longest_batch:
        length = slice_length(system, along, solver.options.memory_limit)
        if length < along.extent:
            matrix = solver.tensors.get(system.matrix.access.name) or forecast_slice(
                system, along, length, solver.tensors, solver.runner
            )
            return f"{_factors(matrix)}, in slices of {length:,} along {along.name}"
    matrix = _expect(solver, system.matrix)
    if is_open and system.matrix.program is not None and not system.batches:
        return _method(Solver(system.formed, {**solver.tensors, FORMED: matrix}, solver.runner, {}))
    return _factors(matrix)


def _factors(matrix: Any) -> str:
    return LAPACK if is_dense(matrix) else SUPERLU


def _then(passes: float, fallback: str) -> str:
    return f"; after {int(passes):,} passes, {fallback}" if passes < math.inf else ""


def _expect(solver: Solver, source: Source) -> Any:
    access, program = source
    known = solver.runner.run_program(program, solver.tensors) if program else solver.tensors
    return known[access.name]


def _iteration(solver: Solver, method: str) -> None:
    system = solver.system
    shape = tuple(index.extent for index in system.right_indices)
    side = expect_entries(shape, system.dtype, system.dtype.type(0), math.prod(shape))
    inputs = dict.fromkeys("brx", side) | solver.run(f"{method} preconditioner", {})
    scalars = {"aim": np.float64(0.5), "most": np.int64(iterative.most_passes(solver))}
    solver.run(method, inputs | {name: as_storage(x) for name, x in scalars.items()})
