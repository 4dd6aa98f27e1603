"""The cost of a call: caches, small inputs and raw inputs."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import (
    Case,
    Cold,
    Row,
    Settings,
    check,
    compare,
    isolated,
    time_cold,
    time_ours,
    time_peers,
)
from benchmarks.workloads import Workload, data, kernels
from galley_mlir.runtime.tapes.player import player

_CHAINED = 40
_RAW = (("SpMV", kernels.spmv, 3), ("SpGEMM", kernels.spgemm, 1.3))


def cases(settings: Settings) -> Iterator[Case]:
    for kernel, make in (("SpMV", kernels.spmv), ("SpGEMM", kernels.spgemm)):
        name = f"First call in a second process, {kernel}"
        yield Case(name, partial(_second_process, name, make))
    yield Case("Small SpMV", partial(_small_spmv, settings))
    yield Case("Steps of many kernels", partial(_steps, settings))
    for kernel, make, target in _RAW:
        for source in ("wiki-Vote", "road-NY", "bcsstk28")[: 1 if settings.quick else None]:
            name = f"Raw SciPy inputs, {kernel}, {source}"
            yield Case(name, partial(_raw, name, make, source, target, settings))


def _first_call(make: Callable[[Any], Workload], size: int) -> Cold:
    workload = make(data.uniform(size, size, 0.002, seed=size))
    result, cold = time_cold(workload.call())
    for peer, call in _only_scipy(workload):
        check(result, call(), peer)
    return cold


def _second_process(name: str, make: Callable[[Any], Workload]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(prefix="galley-bench-") as shared:
        empty, filled = (
            isolated(partial(_first_call, make, size), kernel_cache=shared, new_interpreter=True)
            for size in (2000, 2100)
        )
    peers = {"an empty cache": empty.total}
    yield Row(name, filled.total, peers, at_least=10, cold=filled, note="2,000 rows, then 2,100")


def _small_spmv(settings: Settings) -> Iterator[Row]:
    workload = kernels.spmv(data.uniform(100, 100, 0.05))
    ours = workload.time(settings)
    peers = time_peers(_only_scipy(workload), ours, settings)
    yield compare("Warm SpMV, 100 x 100", ours, peers, at_most=15)


def _descend(A: Any, x: Any, r: Any, rate: float) -> Any:
    q = A @ r
    step = rate * (r @ r) / (r @ q)
    return x + step * r, r - step * q


def _diffuse(A: Any, x: Any) -> Any:
    for _ in range(_CHAINED):
        x = A @ x
    return x


def _steps(settings: Settings) -> Iterator[Row]:
    """Tensors so small that all the time goes to the call and to the launches."""
    A = sp.csr_array(data.uniform(32, 32, 0.1) + sp.eye_array(32)) / 2
    x = np.linspace(1, 2, 32)
    calls = {
        "A warm call with a scalar and two results": (_descend, (x, x + 1, 0.5)),
        f"A warm call of {_CHAINED} kernels": (_diffuse, (x,)),
    }
    player(wait=True)
    for name, (function, arguments) in calls.items():
        ours = time_ours(partial(gm.jit(function, threads=1), gm.tensor(A), *arguments), settings)
        peers = time_peers([("SciPy", partial(function, A, *arguments))], ours, settings)
        yield compare(name, ours, peers)


def _raw(
    name: str, make: Callable[[Any], Workload], source: str, target: float, settings: Settings
) -> Iterator[Row]:
    workload = make(data.matrix(source))
    ours = time_ours(partial(gm.run, workload.program, workload.inputs, threads=1), settings)
    yield compare(name, ours, time_peers(_only_scipy(workload), ours, settings), at_most=target)


def _only_scipy(workload: Workload) -> list[tuple[str, Callable[[], Any]]]:
    return [next(peer for peer in workload.peers() if peer[0] == "SciPy")]
