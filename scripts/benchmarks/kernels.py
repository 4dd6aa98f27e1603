"""Everyday kernels, against the fastest peer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import scipy.sparse as sp

from benchmarks.harness import Case, Row, Settings, check, compare, time_peers
from benchmarks.workloads import Workload, data, kernels

_ALL = ("wiki-Vote", "road-NY", *data.SUITESPARSE)
_LARGE = ("wiki-Vote", "road-NY", "email-Enron", "bcsstk28")
_KERNELS = (
    ("SpMV", kernels.spmv, data.matrix, _ALL, 1),
    ("Addition", kernels.addition, data.matrix, _ALL, 1),
    ("SpGEMM", kernels.spgemm, data.matrix, _ALL, 1),
    ("SpMM", kernels.spmm, data.matrix, _LARGE, 1.3),
    ("SDDMM", kernels.sddmm, data.matrix, _LARGE, 2),
    ("MTTKRP", kernels.mttkrp, data.knowledge_graph, ("FB15k-237",), 2),
)


def cases(settings: Settings) -> Iterator[Case]:
    count = 1 if settings.quick and not settings.only else None
    for kernel, make, read, sources, target in _KERNELS:
        for source in sources[:count]:
            name = f"{kernel}, {source}"
            yield Case(name, partial(_kernel, name, make, partial(read, source), target, settings))
    for part in ("full", "lower"):
        for graph in list(data.TRIANGLES)[:count]:
            name = f"Triangles, {part}, {graph}"
            yield Case(name, partial(_triangles, name, graph, part == "lower", settings))


def _kernel(
    name: str,
    make: Callable[[Any], Workload],
    read: Callable[[], Any],
    target: float,
    settings: Settings,
) -> Iterator[Row]:
    yield make(read()).against_peers(name, settings, target)


def _triangles(name: str, graph: str, lower: bool, settings: Settings) -> Iterator[Row]:
    A = data.graph(graph)
    workload = kernels.triangles(sp.tril(A, format="csr") if lower else A)
    ours = workload.time(settings)
    check(ours.value, data.TRIANGLES[graph] * (1 if lower else 6), "the published count")
    yield compare(name, ours, time_peers(workload.peers(), ours, settings), at_least=1.5)
