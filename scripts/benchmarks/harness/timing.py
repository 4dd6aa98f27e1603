"""Time whole calls. Every figure is the best of several, for us and for the peers alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from benchmarks.harness.cases import Settings
from benchmarks.harness.checking import TOLERANCE, check
from benchmarks.harness.memory import watching_peak
from benchmarks.harness.rows import Cold, Row
from galley_mlir.runtime.counters import COUNTERS

Call = Callable[[], Any]
Peers = Iterable[tuple[str, Call]]
"""Usually a generator, which puts the inputs in a peer's own form and then yields its call."""

BUDGET = 0.3
"""The seconds for which a call is repeated."""
SLOW = 1.5
"""A peer that takes longer than this many seconds is not repeated straight away."""
ROUNDS = 6
BRIEF, LONG = 0.25, 3
"""A call under BRIEF seconds has a turn in each round, and one under LONG in every other."""


@dataclass(frozen=True)
class Timing:
    value: Any
    seconds: float
    peak: int | None = None
    """How far resident memory rose during a call, its result included."""
    cold: Cold | None = None
    again: Call | None = None
    """The call, if it is short enough to take turns."""

    def __getstate__(self) -> dict[str, Any]:
        """A call cannot go to another process."""
        return {**vars(self), "again": None}


def time_once(call: Call) -> Timing:
    with watching_peak() as peak:
        start = time.perf_counter()
        value = call()
        seconds = time.perf_counter() - start
    return Timing(value, seconds, peak.growth)


def time_cold(call: Call) -> tuple[Any, Cold]:
    before, start = replace(COUNTERS), time.perf_counter()
    value = call()
    return value, Cold(
        time.perf_counter() - start,
        COUNTERS.planning_seconds - before.planning_seconds,
        COUNTERS.compiling_seconds - before.compiling_seconds,
    )


def best_time(call: Call, budget: float, least_calls: int = 1) -> float:
    best, calls, deadline = float("inf"), 0, time.perf_counter() + budget
    while calls < least_calls or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
        calls += 1
    return best


def time_warm(call: Call, settings: Settings) -> Timing:
    first = time_once(call)
    if first.seconds < LONG and not settings.quick:
        first = replace(first, again=call)
    if first.seconds > SLOW:
        return first
    budget, least_calls = (BUDGET / 5, 1) if settings.quick else (BUDGET, 2)
    return replace(first, seconds=min(first.seconds, best_time(call, budget, least_calls)))


def time_ours(call: Call, settings: Settings) -> Timing:
    """The first call of a case is the cold one: it plans, imports MLIR and compiles."""
    cold = time_cold(call)[1]
    compiling = COUNTERS.compiling_seconds
    warm = time_warm(call, settings)
    if COUNTERS.compiling_seconds > compiling:  # a helper that is compiled once it pays off
        warm = time_warm(call, settings)
    return replace(warm, cold=cold)


def time_peers(
    peers: Peers,
    ours: Timing,
    settings: Settings,
    *,
    they_compile: bool = False,
    tolerance: float = TOLERANCE,
) -> dict[str, Timing]:
    """Each peer's result must agree with ours."""
    timings = {}
    for name, call in peers if settings.peers else ():
        if they_compile:
            call()
        timing = time_warm(call, settings)
        check(ours.value, timing.value, name, tolerance)
        timings[name] = replace(timing, value=None)
    return timings


def _in_turns(timings: Sequence[Timing]) -> list[float]:
    """A shared machine runs slower for seconds at a time, and turns spread that over all sides.

    A brief call runs twice or more in a turn, so that it finds its own data in the CPU's caches.
    """
    calls = {k: timing.again for k, timing in enumerate(timings) if timing.again}
    best: dict[int, float] = {}
    for number in range(ROUNDS if len(calls) > 1 else 0):
        for k, call in calls.items():
            if least_calls := 2 if timings[k].seconds < BRIEF else number % 2:
                seconds = best_time(call, BUDGET / ROUNDS, least_calls)
                best[k] = min(best.get(k, seconds), seconds)
    return [best.get(k, timing.seconds) for k, timing in enumerate(timings)]


def compare(
    name: str,
    ours: Timing,
    peers: Mapping[str, Timing],
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    note: str = "",
) -> Row:
    our_seconds, *rest = _in_turns([ours, *peers.values()])
    seconds = dict(zip(peers, rest, strict=True))
    best = peers[min(seconds, key=seconds.__getitem__)] if peers else None
    return Row(
        name,
        our_seconds,
        seconds,
        at_least,
        at_most,
        cold=ours.cold,
        peak=ours.peak,
        peer_peak=best.peak if best else None,
        note=note,
    )
