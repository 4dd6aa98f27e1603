"""Guarded sums, against the same plan without its check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, check, compare
from benchmarks.workloads import Workload, data
from galley_mlir import logical
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.queries.redo import if_nothing_cancels
from galley_mlir.stats.chain import ChainEstimator

ROWS = 100_000
EPOCH = 1.7e9
MOST = 1.2

ALS = "loss = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2)"
MEANS = "m[j] = sum[i](X[i,j]) / n\n"
COVARIANCE = MEANS + "C[j,k] = sum[i]((X[i,j] - m[j]) * (X[i,k] - m[k])) / n"
VARIANCES = MEANS + "v[j] = sum[i]((X[i,j] - m[j]) ** 2) / n"
DISTANCES = "D[i,c] = sum[j]((X[i,j] - C[c,j]) ** 2)"
NEAREST = "d[i] = min[c](sum[j]((X[i,j] - C[c,j]) ** 2))"
CENTRED = "y[i] = sum[j]((X[i,j] - m[j]) * v[j])"


def _normal(*shape: int, seed: int) -> Any:
    return np.random.default_rng(seed).standard_normal(shape)


def _als(X: Any, rank: int) -> Workload:
    U, V = (_normal(extent, rank, seed=seed) / rank for seed, extent in enumerate(X.shape))
    return Workload(ALS, {"X": X, "U": U, "V": V})


def _table(columns: int, per_row: int, *, timestamps: bool = False) -> Any:
    X = data.uniform(ROWS, columns, per_row / columns)
    return sp.hstack([EPOCH + _normal(ROWS, 1, seed=1), X], format="csr") if timestamps else X


def _moments(program: str, columns: int, *, timestamps: bool = False) -> Workload:
    return Workload(program, {"X": _table(columns, 10, timestamps=timestamps), "n": float(ROWS)})


def _centroids(program: str, count: int, *, are_rows: bool = False) -> Workload:
    X = _table(10_000, 20)
    C = np.array([X[c::count].mean(axis=0) for c in range(count)])
    return Workload(program, {"X": X, "C": X[:count].toarray() if are_rows else C})


def _centred(*width: int) -> Workload:
    X, v = _table(10_000, 20), _normal(10_000, *width, seed=2)
    program = CENTRED.replace("[i] =", "[i,c] =").replace("v[j]", "v[j,c]") if width else CENTRED
    return Workload(program, {"X": X, "m": X.mean(axis=0), "v": v})


def _exact_fit() -> Workload:
    U, V = np.zeros((2, ROWS, 8))
    U[:1000], V[:1000] = _normal(1000, 8, seed=1), _normal(1000, 8, seed=2)
    X = sp.csr_array(U[:1000] @ V[:1000].T + 1e-9 * _normal(1000, 1000, seed=3))
    X.resize(ROWS, ROWS)
    return Workload(ALS, {"X": X, "U": U, "V": V})


_WELL_CONDITIONED: dict[str, Callable[[], Workload]] = {
    "ALS loss, email-Enron, rank 4": lambda: _als(data.matrix("email-Enron"), 4),
    "ALS loss, email-Enron, rank 32": lambda: _als(data.matrix("email-Enron"), 32),
    "ALS loss, 3,000 rows, rank 1": lambda: _als(data.uniform(3000, 3000, 0.005), 1),
    "covariance of 1,000 columns": lambda: _moments(COVARIANCE, 1000),
    "covariance of 200 columns": lambda: _moments(COVARIANCE, 200),
    "variances of 50,000 columns": lambda: _moments(VARIANCES, 50_000),
    "distances to 8 centroids": lambda: _centroids(DISTANCES, 8),
    "distances to 64 centroids": lambda: _centroids(DISTANCES, 64),
    "the nearest of 32 centroids": lambda: _centroids(NEAREST, 32),
    "a centred matrix times a vector": _centred,
    "a centred matrix times 16 vectors": lambda: _centred(16),
}
_CANCELLING: dict[str, Callable[[], Workload]] = {
    "ALS loss of a near-exact fit": _exact_fit,
    "covariance with timestamps": lambda: _moments(COVARIANCE, 1000, timestamps=True),
    "variances with timestamps": lambda: _moments(VARIANCES, 50_000, timestamps=True),
    "distances to 64 of the rows": lambda: _centroids(DISTANCES, 64, are_rows=True),
}


def cases(settings: Settings) -> Iterator[Case]:
    for label, make in (_WELL_CONDITIONED | _CANCELLING).items():
        is_checked = label in _WELL_CONDITIONED
        name = f"{'Checked' if is_checked else 'Redone'}, {label}"
        yield Case(name, partial(_measure, name, make, is_checked, settings), timeout=120)


class _OwnEstimator(ChainEstimator):
    """The usual estimates. Its plans are its own, and neither come from the disk nor go there."""


def _measure(
    name: str, make: Callable[[], Workload], is_well_conditioned: bool, settings: Settings
) -> Iterator[Row]:
    workload = make()
    ours = workload.time(settings)
    optimize = logical.optimize
    with patch.object(logical, "optimize", lambda *x, **y: _unchecked(optimize(*x, **y))):
        unchecked = workload.time(settings, estimator=_OwnEstimator())
    if is_well_conditioned:
        check(ours.value, unchecked.value, "the unchecked plan")
    steps = gm.explain(workload.program, workload.tensors, analyze=True).to_dict()["steps"]
    redone = sum(step["actual"]["entries"] for step in steps if step["kind"] == "redo")
    target = MOST if is_well_conditioned else None
    yield compare(name, ours, {"unchecked": unchecked}, at_most=target, note=f"{redone:,} redone")


def _unchecked(plan: LogicalPlan) -> LogicalPlan:
    """Without the redo queries, and the queries that only those need."""
    needed, kept = set(plan.outputs), []
    for query in reversed(if_nothing_cancels(plan.queries)):
        if query.name in needed:
            needed.update(access.name for access in accesses(query.body))
            kept.append(query)
    return LogicalPlan(tuple(reversed(kept)), plan.outputs, plan.cost)
