"""Everyday formulas whose fill varies, against SciPy code that is written to stay sparse."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Case, Row, Settings, compare, time_ours, time_peers
from benchmarks.workloads.formulas import FORMULAS


def cases(settings: Settings) -> Iterator[Case]:
    for label in FORMULAS:
        yield Case(f"Formula, {label}", partial(_measure, label, settings))


def _measure(label: str, settings: Settings) -> Iterator[Row]:
    ours, by_hand = FORMULAS[label](30_000 if settings.quick else 300_000)
    timing = time_ours(ours, settings)
    peers = time_peers([("SciPy", by_hand)], timing, settings)
    yield compare(f"Formula, {label}", timing, peers, at_least=1)
