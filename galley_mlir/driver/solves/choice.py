"""The method "auto": chooses by estimated cost, and falls back where an iteration fails.

Nobody knows beforehand how many passes an iteration needs. So it gets as many as the direct method
would cost, and then that takes over: the whole costs at most about twice the better of the two.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.expected import expect_entries
from galley_mlir.driver.layered import LayeredStorage
from galley_mlir.driver.plan_stage import plan_logically, with_layers_opened
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves import costs, direct, iterative
from galley_mlir.driver.solves.products import times, widened
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.driver.solves.system import System
from galley_mlir.driver.stages import Stage, split_into_stages
from galley_mlir.errors import ConvergenceError, MemoryLimitError
from galley_mlir.ir.expr import Access
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.properties.bounds import bounds_of_values
from galley_mlir.runtime.linalg.factors import SMALL, is_dense
from galley_mlir.runtime.linalg.fill import guessed_fill
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_MEASURED_FROM = 2**15
"""With fewer entries, measuring a matrix's graph would cost much of a solve."""

_VECTOR = "(vector)"


class Prices(NamedTuple):
    """In nanoseconds: the direct method with forming, and the matrix's product with a vector."""

    direct: float
    product: float
    least_passes: float = costs.LEAST_PASSES
    """What an iteration is expected to need."""

    def passes(self, solver: Solver, method: str) -> float:
        """How many a method may try: none, if the direct one is expected to be cheaper."""
        if self.direct > costs.LONGEST:
            return math.inf
        each = costs.pass_cost(solver.system, method, self.product, solver.options.backend)
        is_dear = self.direct > max(self.least_passes * each, costs.NEGLIGIBLE)
        return self.direct // each if is_dear else 0


_DIRECT = Prices(0.0, 0.0)


def automatically(solver: Solver, right: Array, start: Array | None) -> Array:
    system = solver.system
    if system.column.extent <= SMALL:
        return direct.directly(solver, right)
    prices = priced(solver)
    if prices.passes(solver, "cg"):
        try:
            return _iterated(solver, prices, right, start)
        except (ConvergenceError, MemoryLimitError):
            if prices.direct > costs.LONGEST:
                raise
    try:
        if system.matrix.program is None or system.batches or "is dense" in solver.found:
            return direct.directly(solver, right)
        return automatically(solver.formed(), right, start)
    except MemoryLimitError:
        pass  # its traceback holds what was formed, so go on outside
    return _iterated(solver, prices._replace(direct=math.inf), right, start)


def _iterated(solver: Solver, prices: Prices, right: Array, start: Array | None) -> Array:
    """By the method that suits the matrix. With no direct one to follow, GMRES follows CG."""
    kind, is_last = solver.probed(), prices.direct > costs.LONGEST
    if kind["has_zero"] and not is_last:
        raise ConvergenceError("The diagonal has zeros, and so is no preconditioner.")
    if kind["is_hermitian"]:
        try:
            return iterative.iteratively(solver, "cg", right, start, prices.passes(solver, "cg"))
        except ConvergenceError:
            if not is_last:
                raise
    if not (passes := prices.passes(solver, "gmres")):
        raise ConvergenceError("GMRES would cost more than a factorisation.")
    return iterative.iteratively(solver, "gmres", right, start, passes)


def priced(solver: Solver) -> Prices:
    """The prices of a system that is not small. In a forecast, tensors may be expected ones."""
    system = solver.system
    unknowns, (access, program) = system.column.extent, system.matrix
    if program is not None:
        forming, product = planned_costs(solver)
        if not system.batches and forming <= costs.FORMING_PASSES * product * system.right_sides:
            return _DIRECT._replace(product=product)
        entries = min(forming / costs.FORMED_ENTRY / system.matrices, unknowns**2)
        sparse = guessed_fill(unknowns, entries).cost * system.matrices
        return Prices(forming + min(sparse, costs.dense_cost(system)), product)
    matrix = solver.tensors[access.name]
    if isinstance(matrix, LayeredStorage):  # its products follow the entries, but its factors fill
        entries = sum(operand.nnz for operand in matrix.operands)
        return Prices(costs.dense_cost(system), costs.MATRIX_ENTRY * entries)
    if is_dense(matrix):
        return _DIRECT
    if isinstance(matrix, Storage) and matrix.nnz >= _MEASURED_FROM and not system.batches:
        fill = solver.fill()
    else:
        fill = guessed_fill(unknowns, matrix.nnz / system.matrices)
    lasts = getattr(matrix, "persistent", False) and not system.batches
    cost = fill.cost / (costs.USES if lasts and fill.cost < costs.LONGEST else 1)
    cost += fill.entries * costs.FACTOR_ENTRY * system.right_sides
    least = max(costs.LEAST_PASSES, 2 * fill.diameter)
    return Prices(cost * system.matrices, costs.MATRIX_ENTRY * matrix.nnz, least)


def planned_costs(solver: Solver) -> tuple[float, float]:
    """What the optimizer expects of forming the matrix, and of its product with a vector."""
    system, runner = solver.system, solver.runner
    traits = tuple(_traits(solver.tensors[name], runner) for name in system.reads)
    key = (solver.options, traits)
    if (known := system.costs.get(key)) is None:
        indices = (*system.batches, system.column)
        shape = tuple(index.extent for index in indices)
        vector = expect_entries(shape, system.dtype, system.dtype.type(0), math.prod(shape))
        tensors = {**solver.tensors, _VECTOR: _finite(vector)}
        programs = system.matrix.program, _product(system, Access(_VECTOR, indices, system.dtype))
        known = system.costs.keep(key, tuple(_cost(x, tensors, runner) for x in programs))
    return known


def _traits(tensor: Any, runner: Runner) -> Any:
    return runner.backend.traits(tensor) if type(tensor) is Storage else (tensor.shape, tensor.nnz)


def _finite(vector: Any) -> Any:
    return replace(vector, find_bounds=lambda: bounds_of_values(np.array([-1, 1], vector.dtype)))


def _product(system: System, vector: Access) -> InputProgram | None:
    expr = times(widened(system.formula, system.dtype), vector, system.column)
    return system.program_for((), Query("(product)", (*system.batches, system.row), expr))


def _cost(program: InputProgram | None, tensors: Mapping[str, Any], runner: Runner) -> float:
    assert program is not None
    (stage,) = split_into_stages(program)
    assert isinstance(stage, Stage)
    whole, inputs = with_layers_opened(stage, tensors)
    return plan_logically(whole, inputs, runner.backend, runner.context)[0].cost
