"""Our passes against upstream's sparsifier alone, each with a plan made for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.harness import Case, Row, Settings, check, compare
from benchmarks.workloads import Workload, data, kernels, matrix_programs, tpch

_WORKLOADS: dict[str, Callable[[], Workload]] = {
    "SpMV, road-NY": lambda: kernels.spmv(data.matrix("road-NY")),
    "addition, wiki-Vote": lambda: kernels.addition(data.matrix("wiki-Vote")),
    "SpGEMM, wiki-Vote": lambda: kernels.spgemm(data.matrix("wiki-Vote")),
    "SpMM, wiki-Vote": lambda: kernels.spmm(data.matrix("wiki-Vote")),
    "SDDMM, wiki-Vote": lambda: kernels.sddmm(data.matrix("wiki-Vote")),
    "MTTKRP, FB15k-237": lambda: kernels.mttkrp(data.knowledge_graph("FB15k-237")),
    "triangles, email-Enron": lambda: kernels.triangles(data.graph("email-Enron")),
    "A*B*C, 1e-3": lambda: matrix_programs.pointwise(1e-3),
    "star join, scale 0.1, linear": lambda: tpch.star_join("linear", 0.1),
}


def cases(settings: Settings) -> Iterator[Case]:
    for label, make in _WORKLOADS.items():
        name = f"Tuned, {label}"
        yield Case(name, partial(_measure, name, make, settings), timeout=120)


def _measure(name: str, make: Callable[[], Workload], settings: Settings) -> Iterator[Row]:
    workload = make()
    tuned, stock = workload.time(settings), workload.time(settings, passes="stock")
    check(tuned.value, stock.value, "the stock passes")
    yield compare(name, tuned, {"stock": stock})
