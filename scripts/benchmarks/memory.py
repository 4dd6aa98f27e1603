"""Memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.harness import Case, Row, Settings, check, compare, isolated, time_cold, time_once
from benchmarks.harness.memory import release_free_memory, resident, watching_peak
from benchmarks.harness.tables import amount
from benchmarks.workloads import Workload, data, kernels

_ROOTS = "P[i,k] = sum[j](A[i,j] * A[j,k]); s = sum[i,k](sqrt(P[i,k]))"
_ALS = "loss = sum[i,j]((X[i,j] - u[i] * v[j]) * (X[i,j] - u[i] * v[j]))"
_FLAT_BYTES = 2e6
"""Growth that counts as flat: 200 bytes a call, when each result has about 40 kB."""


def cases(settings: Settings) -> Iterator[Case]:
    yield Case("Under a memory limit", partial(_limited, settings))
    yield Case("10,000 calls", _many_calls)
    yield Case("ALS loss, a million rows", _als_loss)


def _limited(settings: Settings) -> Iterator[Row]:
    A = data.graph("email-Enron").astype(np.float64)
    workload = Workload(_ROOTS, {"A": A})
    unlimited = isolated(partial(workload.time, settings))
    call = workload.call(memory_limit="100MB")
    first = time_once(call)
    limited = workload.time(settings, memory_limit="100MB")
    check(limited.value, np.sqrt((A @ A).data).sum(), "SciPy")
    name = "Roots of A·A on email-Enron under 100MB"
    yield compare(f"{name}: time", replace(limited, cold=None), {"no limit": unlimited}, at_most=2)
    yield Row(
        f"{name}: rise in memory",
        limited.peak,
        {"the limit": 150e6},
        at_most=1,
        unit="bytes",
        note=f"{amount(first.peak, 'bytes')} in a first call, which loads MLIR and LLVM",
    )


def _many_calls() -> Iterator[Row]:
    call = kernels.spgemm(data.uniform(200, 200, 0.02)).call()
    levels = []
    for count in (100, 10_000):
        for _ in range(count):
            call()
        release_free_memory()
        levels.append(resident())
    growth = max(levels[1] - levels[0], 0)
    name = "10,000 calls with sparse results: rise in memory"
    yield Row(name, growth, {"flat": _FLAT_BYTES}, at_most=1, unit="bytes")


def _als_loss() -> Iterator[Row]:
    n = 10**6
    X, u, v = data.uniform(n, n, 5 / n), data.dense(n, seed=1) / 1e3, data.dense(n, seed=2) / 1e3
    workload = Workload(_ALS, {"X": X, "u": u, "v": v})
    with watching_peak() as peak:
        loss, cold = time_cold(workload.call())
    check(loss, X.data @ X.data - 2 * u @ (X @ v) + (u @ u) * (v @ v), "SciPy, expanded")
    name = "ALS loss, a million rows, 5 million entries: whole process"
    yield Row(name, peak.total, {"the limit": 1e9}, at_most=1, unit="bytes", cold=cold)
