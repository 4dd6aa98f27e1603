"""The cost of a call: caches, small inputs and raw inputs."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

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

_RAW = (("SpMV", kernels.spmv, 3), ("SpGEMM", kernels.spgemm, 1.3))


def cases(settings: Settings) -> Iterator[Case]:
    for kernel, make in (("SpMV", kernels.spmv), ("SpGEMM", kernels.spgemm)):
        name = f"First call in a second process, {kernel}"
        yield Case(name, partial(_second_process, name, make))
    yield Case("Small SpMV", partial(_small_spmv, settings))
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


def _raw(
    name: str, make: Callable[[Any], Workload], source: str, target: float, settings: Settings
) -> Iterator[Row]:
    workload = make(data.matrix(source))
    ours = time_ours(partial(gm.run, workload.program, workload.inputs, threads=1), settings)
    yield compare(name, ours, time_peers(_only_scipy(workload), ours, settings), at_most=target)


def _only_scipy(workload: Workload) -> list[tuple[str, Callable[[], Any]]]:
    return [next(peer for peer in workload.peers() if peer[0] == "SciPy")]
