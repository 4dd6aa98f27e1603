"""`Solver`: the methods that solve one system, for tensors that are at hand."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves.iterations import iteration
from galley_mlir.driver.solves.slices import formed_slices, slice_length
from galley_mlir.driver.solves.system import FORMED, Source, System
from galley_mlir.errors import ConvergenceError
from galley_mlir.ir.expr import Index
from galley_mlir.ir.solves import FULL_ACCURACY
from galley_mlir.runtime.linalg import factors
from galley_mlir.runtime.linalg.fill import Fill, measured_fill
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.rearrange import transposed
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import kept_property

Found = TypeVar("Found")

_FULL_AIM, _FULL_LIMIT = 1e-14, 1e-10
"""For `FULL_ACCURACY`: the residual that an iteration aims at, and the most that it may leave."""

_HELD_IN_SINGLE = 1e-5
"""From this `rtol` on, it is the solution as rounded to single precision that must meet it."""

_TAME = 1e-50
"""A right side that is smaller, or as much larger than 1, is scaled so that no square overflows."""

_LEAST_PROGRESS = 0.9999


class Solver:
    """Right sides and solutions are arrays of the system's dtype, in the order of its indices.

    `found` keeps what is found out about the matrix, for later solves too.
    """

    def __init__(
        self, system: System, tensors: Mapping[str, Storage], runner: Runner, found: dict[Any, Any]
    ) -> None:
        self.system, self.tensors, self.runner, self.found = system, tensors, runner, found
        self.options, self.budget = runner.context.options, runner.context.budget
        self._reported: set[str] = set()

    def once(self, what: str, find: Callable[[], Found]) -> Found:
        if what not in self.found:
            self.found.setdefault(what, find())
        return self.found[what]

    def array(self, source: Source, indices: tuple[Index, ...]) -> Array:
        """A right side or a first guess."""
        return np.asarray(dense_array(self._stored(source, indices)), self.system.dtype, "C")

    def matrix(self) -> Storage:
        """The whole matrix, which is formed unless it is an input."""
        return self._stored(self.system.matrix, self.system.matrix_indices)

    def _stored(self, source: Source, indices: tuple[Index, ...]) -> Storage:
        access, program = source
        known = self.runner.run_program(program, self.tensors) if program else self.tensors
        return transposed(known[access.name].fetched(), [*map(access.indices.index, indices)])

    def formed(self) -> Solver:
        """The solver of the same system whose matrix is stored."""
        system, matrix = self.system.formed, self.found.get("formed") or self.matrix()
        if not factors.is_dense(matrix):  # else its factors are all that is needed again
            self.found["formed"] = _lasting(matrix)
        return Solver(system, {**self.tensors, FORMED: matrix}, self.runner, self.found)

    @kept_property
    def operands(self) -> Mapping[str, Storage]:
        """The tensors that the matrix's formula reads."""
        parts = self.system.parts
        return {**self.tensors, **(self.runner.run_program(parts, self.tensors) if parts else {})}

    def fill(self) -> Fill:
        """What the factors of a stored sparse matrix are expected to take."""
        return self.once(
            "fill", lambda: measured_fill(factors.block_diagonal(self.matrix(), self.budget))
        )

    def directly(self, right: Array) -> Array:
        """By LU factors. A batch is formed and solved a slice at a time."""
        system = self.system
        along = system.longest_batch
        length = along and slice_length(system, along, self.options.memory_limit)
        if along is None or length is None or length == along.extent:
            kept, matrix = self.found.get("factors"), None
            if kept is None:
                matrix = self.matrix()
            start = time.perf_counter()
            lu = kept or self._factors(matrix, self.found.get("fill"))
            self.found["factors"] = kept or self.budget.hold(cast(Storage, lu))
            solution = self._substituted(lu, right)
            self.note(lu.method + ", kept" * bool(kept), time.perf_counter() - start)
            return solution
        solution, seconds = np.empty_like(right), 0.0
        for part, matrix in formed_slices(system, along, length, self.tensors, self.runner):
            start = time.perf_counter()
            where = (*[slice(None)] * system.batches.index(along), part)
            solution[where] = self._substituted(lu := self._factors(matrix), right[where])
            seconds += time.perf_counter() - start
        self.note(f"{lu.method}, in slices of {length:,} along {along.name}", seconds)
        return solution

    def _factors(self, matrix: Any, fill: Fill | None = None) -> factors.Factors:
        dtype, threads = np.result_type(matrix.dtype, np.float64), self.options.threads
        if factors.is_dense(matrix):
            return factors.dense_factors(matrix, dtype, self.budget, threads)
        columns = factors.block_diagonal(matrix, self.budget)
        fill = fill or measured_fill(columns)
        return factors.sparse_factors(columns, fill, dtype, self.budget, threads)

    def _substituted(self, lu: factors.Factors, right: Array) -> Array:
        sides = right.reshape(-1, self.system.row.extent, self.system.right_sides)
        if lu.dtype == right.dtype:
            return lu.solve(sides).reshape(right.shape)
        # Real factors take the real and the imaginary parts as right sides of their own.
        parts = lu.solve(np.ascontiguousarray(sides).view(lu.dtype))
        return np.ascontiguousarray(parts).view(right.dtype).reshape(right.shape)

    def probed(self) -> dict[str, bool]:
        """Whether the matrix `is_hermitian`, and whether its diagonal `has_zero`."""

        def probe() -> dict[str, bool]:
            results = self.run("probe", {})
            return {name: bool(x.fetched().values[0]) for name, x in results.items()}

        return self.once("probe", probe)

    def most_passes(self) -> int:
        given = self.options.max_steps
        return max(10 * self.system.column.extent, 100) if given is None else given

    def iteratively(self, method: str, right: Array, start: Array | None, most: float) -> Array:
        """By at most so many passes of a method. The true residual is checked."""
        limit, most = self.system.statement.rtol, int(min(most, self.most_passes(), 2**62))
        aim, limit = (_FULL_AIM, _FULL_LIMIT) if limit == FULL_ACCURACY else (limit, limit)
        rounds = self.system.result_dtype != right.dtype and limit >= _HELD_IN_SINGLE
        sizes = np.abs(right).max(axis := len(self.system.batches), keepdims=True)
        if start is not None:
            start = np.where(sizes == 0, 0, start)
        scales = None
        if not (rounds or _TAME < sizes.min() <= sizes.max() < 1 / _TAME):
            scales = np.ldexp(1.0, np.frexp(sizes)[1].clip(-1000, 1000))
            right, start = right / scales, start if start is None else start / scales
        solution, residual, steps = self._in_rounds(method, right, start, aim, most, rounds)
        if scales is not None:
            solution, fits = _scaled_back(solution, scales, axis)
            residual = residual if fits else np.inf
        self.note(f"{method}: {steps:,} passes left a relative residual of {residual:.2g}", None)
        if residual <= limit:
            return solution
        error = ConvergenceError(_failure(method, residual, limit, steps, steps >= most))
        error.state = solution
        raise error

    def _in_rounds(
        self, method: str, right: Array, start: Array | None, aim: float, most: int, rounds: bool
    ) -> tuple[Array, float, int]:
        """The last iterate, its largest relative residual, and the passes that were made.

        Rounds go on while one of the systems that miss the aim comes closer. The first one after
        a guess makes no pass, and only finds the guess's residual.
        """
        name = f"{method} preconditioner"
        w = self.once(name, lambda: _lasting(self.run(name, {})["w"]))
        if method == "cg" and self.once("is plain", lambda: _is_constant(w)):
            method = "plain cg"
        # The vectors start as they will go on, so that the first pass is like the others.
        first = np.zeros(right.shape, right.dtype) if start is None else start
        b, x = (dense_storage(array, None, w.given_sparse) for array in (right, first))
        state = {"b": b, "r": b, "x": x, "aim": as_storage(np.float64(aim))}
        state |= {} if method == "plain cg" else {"w": w}
        steps, allowed = 0, most if start is None else 0
        last: Any = np.inf
        while True:
            results = self.run(method, state | {"most": as_storage(np.int64(allowed))}, rounds)
            residuals, progress, made = (
                dense_array(results[x].fetched()) for x in ("residual", "progress", "steps")
            )
            steps += int(made)
            state["x"], state["r"], allowed = results["x"], results["r"], most - steps
            worst = float(residuals.max())
            if not (worst > aim and allowed and (progress < last)[residuals > aim].any()):
                return dense_array(state["x"].fetched()), worst, steps
            last = _LEAST_PROGRESS * progress

    def run(self, method: str, inputs: Mapping[str, Any], rounds: bool = False) -> dict[str, Any]:
        """The outputs of a method's program. Of its runs, only the first is reported."""
        program, outputs, names = iteration(self.system, method, rounds)
        operands, runner = self.operands, self.runner
        if method in self._reported:
            runner = replace(runner, reports=None)
        self._reported.add(method)
        inputs = {name: operands[own] for name, own in names.items()} | dict(inputs)
        results = runner.run_program(program, inputs)
        return {name: results[statement] for name, statement in outputs.items()}

    def note(self, how: str, seconds: float | None) -> None:
        """Add a step for the solve itself to what `explain` shows."""
        if self.runner.reports is not None:
            system, solve = self.system, self.system.statement
            reads = [x.access.name for x in (system.matrix, system.right)]
            shown = replace(solve, matrix=system.matrix.access, right=system.right.access)
            self.runner.note(
                solve.name, str(shown), how, seconds, reads=reads, result=system.result
            )


def _lasting(tensor: Storage) -> Storage:
    tensor.persistent = True
    return tensor


def _scaled_back(solution: Array, scales: Array, axis: int) -> tuple[Array, bool]:
    """The product, and whether it has neither overflowed nor vanished."""
    scaled = solution * scales
    lost = np.abs(scaled / scales - solution).max(axis)
    return scaled, bool((lost <= np.finfo(float).eps * np.abs(solution).max(axis)).all())


def _is_constant(preconditioner: Storage) -> bool:
    """Whether it multiplies all by one ordinary number, and so would change no iterate."""
    values = dense_array(preconditioner.fetched()).real
    return bool(_TAME < values.min() == values.max() < 1 / _TAME)


def _failure(method: str, residual: float, limit: float, steps: int, ran_out: bool) -> str:
    needs = "symmetric and definite" if method == "cg" else "well conditioned"
    if not np.isfinite(residual):
        return (
            f"{method} met NaN or infinity after {steps:,} passes. The system must be finite, and "
            f'its matrix {needs}; else use method="direct".'
        )
    mend = "Raise max_steps or rtol" if ran_out else "It has stopped improving, so raise rtol"
    return (
        f"{method} left a relative residual of {residual:.2g} after {steps:,} passes, and must "
        f'reach {limit:.2g}. {mend}, or use method="direct": the matrix may be singular, or not '
        f"{needs}. The error's state is the last iterate."
    )
