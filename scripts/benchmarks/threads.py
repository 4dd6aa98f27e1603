"""Two threads against our one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from threadpoolctl import ThreadpoolController

from benchmarks.harness import Case, Row, Settings, check, compare, time_ours
from benchmarks.workloads import Workload, data, kernels, tpch


def cases(settings: Settings) -> Iterator[Case]:
    star, paired = (0.1, 0.01) if settings.quick else (1, 0.25)
    workloads: dict[str, Callable[[], Workload]] = {
        "triangles, email-Enron": lambda: kernels.triangles(data.graph("email-Enron")),
        "triangles, facebook_combined": lambda: kernels.triangles(data.graph("facebook_combined")),
        "SpGEMM, wiki-Vote": lambda: kernels.spgemm(data.matrix("wiki-Vote")),
        "SpGEMM, road-NY": lambda: kernels.spgemm(data.matrix("road-NY")),
    }
    for model in ("logistic", "network", "covariance"):
        workloads[f"star join, {model}"] = partial(tpch.star_join, model, star)
    for model in ("logistic", "covariance"):
        workloads[f"self join, {model}"] = partial(tpch.self_join, model, paired)
    for label, make in workloads.items():
        name = f"Two threads, {label}"
        yield Case(name, partial(_measure, name, make, settings))


def _measure(name: str, make: Callable[[], Workload], settings: Settings) -> Iterator[Row]:
    workload, blas = make(), ThreadpoolController()
    two = time_ours(blas.wrap(limits=2)(workload.call(threads=2)), settings)
    one = workload.time(settings, threads=1)
    check(two.value, one.value, "one thread")
    yield compare(name, two, {"one thread": one}, at_least=1.6)
