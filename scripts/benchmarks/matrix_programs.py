"""Matrix programs, by the density of C."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.harness import Case, Row, Settings, compare, time_peers
from benchmarks.workloads import Workload
from benchmarks.workloads.matrix_programs import SIZE, chain, chain_sum, pointwise

_DENSITIES = ("1e-1", "1e-3", "1e-5")
_PROGRAMS = (
    ("ABC", chain, (2, 2, 20)),
    ("A*B*C", pointwise, (1.5, 5, 20)),
    ("SUM(ABC)", chain_sum, (100, 100, 100)),
)


def cases(settings: Settings) -> Iterator[Case]:
    size = 600 if settings.quick else SIZE
    for program, make, targets in _PROGRAMS:
        for density, target in zip(_DENSITIES, targets, strict=True):
            name, workload = f"{program}, {density}", partial(make, float(density), size)
            yield Case(name, partial(_measure, name, workload, target, settings))


def _measure(
    name: str, make: Callable[[], Workload], target: float, settings: Settings
) -> Iterator[Row]:
    workload = make()
    ours = workload.time(settings)
    as_written = time_peers(workload.peers(), ours, settings)
    yield compare(f"{name}, against left to right", ours, as_written, at_least=target)
    by_hand = time_peers(workload.by_hand(), ours, settings)
    yield compare(f"{name}, against reordered by hand", ours, by_hand, at_least=1)
