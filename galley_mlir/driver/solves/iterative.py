"""Runs an iterative method in rounds, until the true residual is small enough."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.driver.loops.entry import lasting
from galley_mlir.driver.solves.solver import Solver
from galley_mlir.errors import ConvergenceError
from galley_mlir.frontend.solves import FULL_ACCURACY
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_FULL_AIM, _FULL_LIMIT = 1e-14, 1e-10
"""For `FULL_ACCURACY`: the residual that an iteration aims at, and the most that it may leave."""

_HELD_IN_SINGLE = 1e-5
"""From this `rtol` on, it is the solution as rounded to single precision that must meet it."""

_TAME = 1e-50
"""A right side that is smaller, or as much larger than 1, is scaled so that no square overflows."""

_SCALED_SLACK = 1e3
"""For "auto", the residual of the rows over their diagonal may be so many times the limit."""

_LEAST_PROGRESS = 0.9999
"""A round must leave less than this share of what the one before it did."""


_UNEVEN = (
    "The rows of the matrix differ so much in size that a small residual leaves the small ones "
    'unsolved. Scale the rows, use method="direct", or accept that with method="cg" or "gmres".'
)


def most_passes(solver: Solver) -> int:
    given = solver.options.max_steps
    return max(10 * solver.system.column.extent, 100) if given is None else min(given, 2**62)


def iteratively(
    solver: Solver, method: str, right: Array, start: Array | None, passes: float
) -> Array:
    """The solutions after at most so many passes, or else a `ConvergenceError`."""
    system, most = solver.system, int(min(passes, most_passes(solver)))
    limit, axis = system.statement.rtol, len(system.batches)
    aim, limit = (_FULL_AIM, _FULL_LIMIT) if limit == FULL_ACCURACY else (limit, limit)
    is_rounded = system.result_dtype != right.dtype and limit >= _HELD_IN_SINGLE
    sizes, scales = np.abs(right).max(axis, keepdims=True), None
    if start is not None:
        if not np.isfinite(start).all():
            raise ConvergenceError("x0 holds NaN or infinity. Give a finite guess, or none.")
        start = np.where(sizes == 0, 0, start)
    if not (is_rounded or ((sizes > _TAME) & (sizes < 1 / _TAME)).all()):
        scales = np.ldexp(1.0, np.frexp(sizes)[1].clip(-1000, 1000))
        right, start = right / scales, start if start is None else start / scales
    solution, r, residual, steps = _in_rounds(solver, method, right, start, aim, most, is_rounded)
    # A few huge rows may make up all of the norm, and leave the others unsolved.
    is_tested = system.statement.method == "auto" and residual <= limit
    scaled = _scaled_residual(solver, method, right, r) if is_tested else 0.0
    if scaled > _SCALED_SLACK * limit:
        arguments = solution, residual * limit / scaled, most - steps, is_rounded
        solution, r, residual, more = _in_rounds(solver, method, right, *arguments)
        scaled, steps = _scaled_residual(solver, method, right, r), steps + more
    if scales is not None:
        solution, fits = _scaled_back(solution, scales, axis)
        residual = residual if fits else np.inf
    solver.note(f"{method}: {steps:,} passes left a relative residual of {residual:.2g}", None)
    if residual <= limit and scaled <= _SCALED_SLACK * limit:
        return solution
    failure = _failure(method, residual, limit, steps, steps >= most)
    error = ConvergenceError(_UNEVEN if residual <= limit else failure)
    error.state = solution
    raise error


def _in_rounds(
    solver: Solver,
    method: str,
    right: Array,
    start: Array | None,
    aim: float,
    most: int,
    is_rounded: bool,
) -> tuple[Array, Storage, float, int]:
    """The last iterate, its residual, the largest relative norm of that, and the passes made.

    Rounds go on while one of the systems that miss the aim comes closer. The first one after a
    guess makes no pass, and only finds the guess's residual.
    """
    w, program = solver.once(f"{method} preconditioner", lambda: _preconditioner(solver, method))
    first = np.zeros(right.shape, right.dtype) if start is None else start
    b, x = dense_storage(right, None, w.given_sparse), dense_storage(first, None, w.given_sparse)
    state = {"b": b, "r": b, "x": x, "aim": dense_storage(np.array(aim))}
    if program == method:
        state["w"] = w
    steps, allowed = 0, most if start is None else 0
    last: Any = np.inf
    while True:
        state["most"] = dense_storage(np.array(allowed, np.int64))
        results = solver.run(program, state, is_rounded)
        steps += results["steps"].fetched().values.item()
        state["x"], state["r"], allowed = results["x"], results["r"], most - steps
        residuals = dense_array(results["residual"].fetched())
        if not (worst := float(residuals.max())) > aim or not allowed:
            break
        progress = dense_array(results["progress"].fetched())
        if not (progress < last)[residuals > aim].any():
            break
        last = _LEAST_PROGRESS * progress
    return dense_array(state["x"].fetched()), state["r"], worst, steps


def _scaled_residual(solver: Solver, method: str, right: Array, r: Storage) -> float:
    """The largest relative residual once each row is divided by its diagonal entry."""
    w, program = solver.once(f"{method} preconditioner", lambda: _preconditioner(solver, method))
    if program != method:
        return 0.0
    weights, axis = np.abs(dense_array(w.fetched())), len(solver.system.batches)
    weights = weights.reshape(weights.shape + (1,) * (right.ndim - weights.ndim))
    missed, size = ((np.abs(x) * weights).max(axis) for x in (dense_array(r.fetched()), right))
    return float(np.where(missed == 0, 0, missed / size).max())


def _preconditioner(solver: Solver, method: str) -> tuple[Storage, str]:
    """It, and the program to run. CG leaves out one that multiplies all by one ordinary number."""
    w = lasting(solver.run(f"{method} preconditioner", {})["w"])
    if method == "cg":
        values = dense_array(w.fetched()).real
        if _TAME < values.min() == values.max() < 1 / _TAME:
            return w, "plain cg"
    return w, method


def _scaled_back(solution: Array, scales: Array, axis: int) -> tuple[Array, bool]:
    """The product, and whether it has neither overflowed nor vanished."""
    scaled = solution * scales
    lost = np.abs(scaled / scales - solution).max(axis)
    return scaled, bool((lost <= np.finfo(float).eps * np.abs(solution).max(axis)).all())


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
