"""Subgraph counting.

DuckDB runs each query in one pass that all rows share. A query counts for at most the row's
cut-off, so a pass that waits 10 s also tells what a cut-off of 2 s would have given. Against
our warm calls it executes prepared queries, and against our planning or cold time it plans too.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import mean, median
from typing import Any

from benchmarks.harness import Case, Cold, Row, Settings, check, isolated, time_cold
from benchmarks.harness.cut_off import cut_off_after
from benchmarks.harness.memory import watching_peak
from benchmarks.harness.timing import best_time
from benchmarks.workloads import patterns
from benchmarks.workloads.patterns import Patterns
from benchmarks.workloads.patterns_in_sql import count_all
from galley_mlir import MemoryLimitError

_CUT_OFF, _LONG_CUT_OFF = 2, 10
_OUR_CUT_OFF = 30
_COMPILING = 1
"""The seconds that a first call of ours gets on top of its cut-off."""


@dataclass
class Pass:
    """All patterns, counted one way."""

    label: str
    counts: list[int | None] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    """Warm, or infinite for a query that was cut off or ran out of memory."""
    cold: Cold = field(default_factory=lambda: Cold(0, 0, 0))
    peak: int | None = None

    def capped(self, cut_off: float) -> list[float]:
        return [min(seconds, cut_off) for seconds in self.seconds]

    def overruns(self, cut_off: float) -> str:
        late = sum(seconds > cut_off for seconds in self.seconds)
        return f"{self.label}: {late} of {len(self.seconds)} cut off at {cut_off} s" * bool(late)


def cases(settings: Settings) -> Iterator[Case]:
    for name, measure in (("yeast", _yeast), ("human", _human), ("email-Enron", _enron)):
        yield Case(f"Subgraphs, {name}", partial(measure, settings), timeout=1800)


def _yeast(settings: Settings) -> Iterator[Row]:
    study = _Study("yeast", patterns.yeast(), settings, _LONG_CUT_OFF)
    yield from study.against_duckdb(10, 30)
    ours, duckdb = study.ours, study.duckdb_with_planning
    yield Row(
        "yeast, mean planning time",
        ours.cold.planning / len(ours.seconds),
        {"DuckDB's median query": median(duckdb.capped(_CUT_OFF))} if duckdb else {},
        at_most=10,
    )
    yield Row(
        "yeast, total from an empty cache",
        ours.cold.total,
        {"DuckDB": sum(duckdb.capped(_LONG_CUT_OFF))} if duckdb else {},
        at_least=1,
        cold=ours.cold,
        note=duckdb.overruns(_LONG_CUT_OFF) if duckdb else "",
    )
    yield from study.on_duckdb(5)
    yield from study.against_greedy()
    yield from study.against_uniform()


def _human(settings: Settings) -> Iterator[Row]:
    study = _Study("human", patterns.human(), settings, _CUT_OFF)
    yield from study.against_duckdb(3, 2)
    yield from study.on_duckdb(None)
    yield from study.against_greedy()
    yield from study.against_uniform()


def _enron(settings: Settings) -> Iterator[Row]:
    """No counts are published, so a second plan checks those that DuckDB does not finish."""
    study = _Study("email-Enron", patterns.enron(), settings, _CUT_OFF)
    yield from study.against_duckdb(10, 30)
    yield from study.against_uniform()


class _Study:
    """With `--no-peers`, only the default options run."""

    def __init__(self, name: str, workload: Patterns, settings: Settings, cut_off: float) -> None:
        self.name = name
        self.workload = workload.sample(12) if settings.quick else workload
        self.ours = self._pass("ours", _OUR_CUT_OFF)
        self._check(self.ours, [x.count for x in self.workload.patterns], "the published count")
        self.duckdb = self.duckdb_with_planning = None
        if settings.peers:
            answers = isolated(partial(count_all, self.workload, cut_off))
            counts = [x.value for x in answers]
            self._check(self.ours, counts, "DuckDB")
            self.duckdb = Pass("DuckDB", counts, [x.seconds for x in answers])
            whole = [x.planning + x.seconds for x in answers]
            self.duckdb_with_planning = Pass("DuckDB", counts, whole)

    def _pass(self, label: str, cut_off: float, **options: Any) -> Pass:
        """The passes share this case's kernel cache, which only the first finds empty."""
        count = partial(_count_all, self.workload, label, cut_off, **options)
        return isolated(count, kernel_cache=os.environ["GALLEY_MLIR_CACHE_DIR"])

    def _check(self, ours: Pass, counts: Sequence[int | None], whose: str) -> None:
        for pattern, left, right in zip(self.workload.patterns, ours.counts, counts, strict=True):
            if left is not None and right is not None:
                check(left, right, f"{whose} on {pattern.name}")

    def _variant(self, label: str, cut_off: float = _CUT_OFF, **options: Any) -> Pass:
        variant = self._pass(label, cut_off, **options)
        self._check(self.ours, variant.counts, label)
        return variant

    def against_duckdb(self, for_median: float, for_total: float) -> Iterator[Row]:
        seconds = self.ours.capped(_OUR_CUT_OFF)
        slowest = self.workload.patterns[seconds.index(max(seconds))].name
        peers = {self.duckdb.label: self.duckdb.capped(_CUT_OFF)} if self.duckdb else {}
        yield Row(
            f"{self.name}, median of {len(seconds)}",
            median(seconds),
            {peer: median(theirs) for peer, theirs in peers.items()},
            at_least=for_median,
            note=f"our slowest is {slowest}, at {max(seconds):.2g} s",
        )
        notes = [self.duckdb.overruns(_CUT_OFF)] if self.duckdb else []
        notes.append(self.ours.overruns(_OUR_CUT_OFF))
        yield Row(
            f"{self.name}, total",
            sum(seconds),
            {peer: sum(theirs) for peer, theirs in peers.items()},
            at_least=for_total,
            cold=self.ours.cold,
            peak=self.ours.peak,
            note="; ".join(filter(None, notes)),
        )

    def on_duckdb(self, target: float | None) -> Iterator[Row]:
        """Each of our steps is a new query that DuckDB must plan, so it plans on both sides."""
        if self.duckdb_with_planning:
            hosted = self._variant("ours on DuckDB", _OUR_CUT_OFF, backend="duckdb")
            yield Row(
                f"{self.name}, total, ours on DuckDB",
                sum(hosted.capped(_OUR_CUT_OFF)),
                {"DuckDB alone": sum(self.duckdb_with_planning.capped(_CUT_OFF))},
                at_least=target,
                cold=hosted.cold,
                note=hosted.overruns(_OUR_CUT_OFF),
            )

    def against_greedy(self) -> Iterator[Row]:
        if self.duckdb:
            greedy = self._variant("greedy", search="greedy")
            yield self._against(greedy, "total, exact search", sum)
            queries = len(greedy.seconds)
            yield Row(
                f"{self.name}, mean planning time, exact search",
                self.ours.cold.planning / queries,
                {"greedy": greedy.cold.planning / queries},
            )

    def against_uniform(self) -> Iterator[Row]:
        if self.duckdb:
            uniform = self._variant("uniform", estimator="uniform")
            yield self._against(uniform, "total, chain bound", sum)
            yield self._against(uniform, "slowest tenth, chain bound", _mean_of_slowest_tenth)

    def _against(self, other: Pass, what: str, summary: Callable[[list[float]], float]) -> Row:
        ours, theirs = (summary(x.capped(_CUT_OFF)) for x in (self.ours, other))
        note = other.overruns(_CUT_OFF)
        return Row(f"{self.name}, {what}", ours, {other.label: theirs}, note=note)


def _mean_of_slowest_tenth(seconds: list[float]) -> float:
    return mean(sorted(seconds)[-math.ceil(len(seconds) / 10) :])


def _count_all(workload: Patterns, label: str, cut_off: float, **options: Any) -> Pass:
    """First every query once, from an empty cache, and then each again for its warm time."""
    result = Pass(label)
    calls = [workload.call(pattern, **options) for pattern in workload.patterns]
    for call in calls:
        count, cold = _first_call(call, cut_off)
        result.counts.append(count)
        result.cold += cold
    with watching_peak() as peak:
        for call, count in zip(calls, result.counts, strict=True):
            result.seconds.append(math.inf if count is None else best_time(call, 0.02))
    result.peak = peak.growth
    return result


def _first_call(call: Callable[[], int], cut_off: float) -> tuple[int | None, Cold]:
    def bounded() -> int | None:
        with cut_off_after(cut_off + _COMPILING), contextlib.suppress(MemoryLimitError):
            return call()
        return None

    count, cold = time_cold(bounded)
    if count is None and cold.execution < cut_off:  # the time went on planning and compiling
        count, again = time_cold(bounded)
        cold += again
    return count, cold
