"""Models over joins of TPC-H."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Case, Row, Settings, check, compare, time_cold, time_peers
from benchmarks.harness.memory import watching_peak
from benchmarks.harness.tables import amount
from benchmarks.workloads import tpch

_STAR_TARGETS = {"linear": 10, "logistic": 10, "network": None, "covariance": 2}
_SELF_TARGETS = {"linear": 5, "logistic": 5, "network": 2, "covariance": 100}
_MOST_BYTES = 12e9


def cases(settings: Settings) -> Iterator[Case]:
    star, paired, large = (0.1, 0.01, 0.25) if settings.quick else (1, 0.25, 5)
    for kind, scale, measure in (("Star", star, _star), ("Self", paired, _self)):
        for model in tpch.MODELS:
            name = f"{kind} join, scale {scale:g}, {model}"
            yield Case(name, partial(measure, name, model, scale, settings))
    for model in tpch.MODELS:
        name = f"Large star join, scale {large:g}, {model}"
        yield Case(name, partial(_large_star, name, model, large, settings))


def _star(name: str, model: str, scale: float, settings: Settings) -> Iterator[Row]:
    workload = tpch.star_join(model, scale)
    ours = workload.time(settings)
    if model != "covariance":
        by_hand = time_peers(workload.by_hand(), ours, settings)
        yield compare(f"{name}, against factorised", ours, by_hand, at_least=1)
    joined = time_peers(workload.peers(), ours, settings)
    yield compare(f"{name}, against joining first", ours, joined, at_least=_STAR_TARGETS[model])
    by_keys = tpch.star_join_by_keys(model, scale).time(settings)
    check(by_keys.value, ours.value, "the one-hot form")
    yield compare(f"{name}, by foreign keys", by_keys, {"one-hot form": ours}, at_least=1)


def _self(name: str, model: str, scale: float, settings: Settings) -> Iterator[Row]:
    workload = tpch.self_join(model, scale)
    yield workload.against_peers(f"{name}, against joining first", settings, _SELF_TARGETS[model])


def _large_star(name: str, model: str, scale: float, settings: Settings) -> Iterator[Row]:
    """The figure is the whole process at its peak, with the inputs and the peer's copy of them."""
    workload = tpch.star_join(model, scale)
    call = workload.call()
    with watching_peak() as peak:
        result, cold = time_cold(call)
    note = ""
    if settings.peers:
        peer, theirs = next(iter([*workload.by_hand()] or workload.peers()))
        expected, timing = time_cold(theirs)
        check(result, expected, peer)
        note = f"{peer} takes {amount(timing.total)}"
    limit = {"the limit": _MOST_BYTES}
    yield Row(f"{name}: memory", peak.total, limit, at_most=1, unit="bytes", cold=cold, note=note)
