"""Poisson's equation on a square grid, solved in two ways."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LaplacianNd

import galley_mlir as gm
from benchmarks.workloads import data
from benchmarks.workloads.jobs.job import Job, against_scipy, jit

_DAMPING = 0.8


def _poisson(side: int) -> tuple[Any, Any]:
    laplacian = LaplacianNd((side, side), boundary_conditions="dirichlet", dtype=float)
    return sp.csr_array(-laplacian.tosparse()), data.dense(side * side)


def conjugate_gradients() -> Job:
    """10,000 unknowns."""
    A, b = _poisson(100)

    def step(A: Any, x: Any, r: Any, p: Any, rr: Any) -> Any:
        q = A @ p
        alpha = rr / (p @ q)
        x, r = x + alpha * p, r - alpha * q
        new = r @ r
        return x, r, r + (new / rr) * p, new

    def solve(A: Any, step: Any) -> Any:
        state = np.zeros_like(b), b, b, b @ b
        while float(state[3]) > 1e-20:
            state = step(A, *state)
        return state[0]

    compiled = jit(step)
    return against_scipy(lambda: solve(gm.tensor(A), compiled), lambda: solve(A, step))


def _aggregates(side: int) -> Any:
    """The matrix that puts each point of a grid into its block of 3 x 3."""
    line = data.adjacency(np.arange(side), np.arange(side) // 3, side)[:, : side // 3]
    return sp.kron(line, line, format="csr").astype(float)


def multigrid() -> Job:
    """Smoothed aggregation on 104,976 unknowns: the set-up of four levels, and then V-cycles."""
    A, b = _poisson(324)
    groups = [_aggregates(side) for side in (324, 108, 36)]

    def coarsen(A: Any, T: Any) -> Any:
        weight = _DAMPING / A.diagonal()
        P = T - weight[:, None] * (A @ T)
        return weight, P, P.T @ (A @ P)

    def coarsen_in_rows(A: Any, T: Any) -> Any:
        weight = _DAMPING / A.diagonal()
        P = T - sp.diags_array(weight) @ (A @ T)
        return weight, P, P.T.tocsr() @ (A @ P)

    def descend(levels: Any, inverse: Any, r: Any) -> Any:
        if not levels:
            return inverse @ r
        A, weight, P = levels[0]
        x = weight * r
        x = x + P @ descend(levels[1:], inverse, P.T @ (r - A @ x))
        return x + weight * (r - A @ x)

    def cycle(levels: Any, inverse: Any, b: Any, x: Any, r: Any) -> Any:
        x = x + descend(levels, inverse, r)
        r = b - levels[0][0] @ x
        return x, r, r @ r

    def solve(A: Any, coarsen: Any, cycle: Any) -> Any:
        levels = []
        for T in groups:
            weight, P, coarse = coarsen(A, T)
            levels.append((A, weight, P))
            A = coarse
        inverse = np.linalg.inv(A.toarray() if sp.issparse(A) else A.to_numpy())
        x, r, rr, enough = np.zeros_like(b), b, np.inf, 1e-16 * (b @ b)
        while float(rr) > enough:
            x, r, rr = cycle(levels, inverse, b, x, r)
        return x

    compiled = jit(coarsen), jit(cycle)
    return against_scipy(
        lambda: solve(gm.tensor(A), *compiled), lambda: solve(A, coarsen_in_rows, cycle)
    )
