"""Systems of linear equations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import galley_mlir as gm
from benchmarks.harness import Case, Peers, Row, Settings, compare, time_ours, time_peers
from benchmarks.workloads import tpch
from benchmarks.workloads.tpch_tables import side_by_side

_RTOL = 1e-10
_AGREEMENT = 1e-7
"""Two iterations that stop at that residual differ by about this much."""

_USERS = """
    x[u,l] = solve[k,l](
        G[k,l] + sum[j](C[u,j] * V[j,k] * V[j,l]), sum[j](C[u,j] * V[j,k])
    )
"""
_RIDGE = """
A[j,k] = sum[i](X[i,j] * X[i,k]) + penalty * (j == k)
theta[k] = solve[j,k](A[j,k], sum[i](X[i,j] * y[i]))
"""


def cases(settings: Settings) -> Iterator[Case]:
    users, scale = (2_000, 0.1) if settings.quick else (20_000, 1)
    for side, target in ((30, 3), (100 if settings.quick else 300, 1.5)):
        name = f"Poisson's equation, {side * side:,} unknowns"
        yield Case(name, partial(_poisson, name, side, target, settings))
    name = f"A 16 by 16 system for each of {users:,} users"
    yield Case(name, partial(_users, name, users, settings))
    name = f"Ridge regression over the star join, scale {scale:g}"
    yield Case(name, partial(_ridge, name, scale, settings))


def _poisson(name: str, side: int, target: float, settings: Settings) -> Iterator[Row]:
    grid = scipy.sparse.linalg.LaplacianNd((side, side), boundary_conditions="dirichlet")
    A = -sp.csr_array(grid.tosparse(), dtype=float)
    b = np.random.default_rng(0).random(side * side)
    cg = "SciPy's cg", lambda: scipy.sparse.linalg.cg(A, b, rtol=_RTOL)[0]
    direct = "spsolve", lambda: scipy.sparse.linalg.spsolve(A, b, "MMD_AT_PLUS_A")
    for label, matrix, method, peers, at_least in (
        ("CG on a Tensor", gm.tensor(A), "cg", [cg], target),
        ("CG on SciPy's array", A, "cg", [cg], target),
        ("auto on SciPy's array", A, "auto", [cg, direct], None),
    ):
        ours = time_ours(partial(gm.solve, matrix, b, method=method, threads=1), settings)
        theirs = time_peers(peers, ours, settings, tolerance=_AGREEMENT)
        yield compare(f"{name}, {label}", ours, theirs, at_least=at_least)


def _users(name: str, users: int, settings: Settings) -> Iterator[Row]:
    """Half a step of implicit ALS, with 50 of 5,000 items for each user."""
    random = np.random.default_rng(0)
    C = sp.random_array((users, 5_000), density=0.01, format="csr", rng=random)
    V = random.standard_normal((5_000, 16))
    G = V.T @ V + np.eye(16)

    def batched() -> Any:
        matrices = (C @ (V[:, :, None] * V[:, None, :]).reshape(-1, 256)).reshape(-1, 16, 16)
        matrices += G
        return np.linalg.solve(matrices, (C @ V)[..., None])[..., 0]

    tensors = {"C": gm.tensor(C), "V": gm.tensor(V), "G": G}
    ours = time_ours(partial(gm.run, _USERS, tensors, threads=1), settings)
    peers = time_peers([("SciPy, batched NumPy", batched)], ours, settings)
    yield compare(name, ours, peers, at_least=1.3)


def _ridge(name: str, scale: float, settings: Settings) -> Iterator[Row]:
    """The penalty changes with each call, so that no call finds the factors of another."""
    inputs = dict(tpch.star_join("covariance", scale).tensors)
    y = np.random.default_rng(0).standard_normal(inputs["L"].shape[0])
    inputs["y"] = gm.tensor(y)
    program = f"{tpch.STAR_JOIN}\n{_RIDGE}"
    penalties = itertools.cycle((1000.0, np.nextafter(1000.0, 0).item()))
    ours = time_ours(
        lambda: gm.run(program, inputs | {"penalty": next(penalties)}, threads=1), settings
    )
    peers = time_peers(_factorised(scale, y, 1000.0), ours, settings, tolerance=_AGREEMENT)
    yield compare(name, ours, peers, at_least=1)


def _factorised(scale: float, y: Any, penalty: float) -> Peers:
    """Each block of the normal equations from two tables, and how often their rows meet."""
    tables = side_by_side(scale, "supplier", "part", "orders", "customer")
    ends = np.cumsum([table.width for table in tables])
    spans = [slice(end - table.width, end) for table, end in zip(tables, ends, strict=True)]
    matrices = [table.matrix(ends[-1])[:, at] for table, at in zip(tables, spans, strict=True)]
    arrays, ones = [matrix.toarray() for matrix in matrices], np.ones(len(y))

    def by_blocks() -> Any:
        gram, right = penalty * np.eye(ends[-1]), np.empty(ends[-1])
        for table, matrix, at in zip(tables, matrices, spans, strict=True):
            counts = np.bincount(table.key, minlength=matrix.shape[0])
            gram[at, at] += (matrix.T @ (sp.diags_array(counts, dtype=float) @ matrix)).toarray()
            right[at] = matrix.T @ np.bincount(table.key, y, matrix.shape[0])
        narrow_first = sorted(range(len(tables)), key=lambda n: tables[n].width)
        for a, b in itertools.combinations(narrow_first, 2):
            shape = matrices[b].shape[0], matrices[a].shape[0]
            meetings = sp.coo_array((ones, (tables[b].key, tables[a].key)), shape)
            gram[spans[b], spans[a]] = matrices[b].T @ (meetings @ arrays[a])
            gram[spans[a], spans[b]] = gram[spans[b], spans[a]].T
        return np.linalg.solve(gram, right)

    yield "SciPy, factorised", by_blocks
