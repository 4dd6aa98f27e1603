"""A unit of measurement, and the settings of a run."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from benchmarks.harness.rows import Row

SUMMARY = "summary"


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    """Fewer or smaller inputs and fewer repeats: a check that all works, not figures to quote."""
    peers: bool = True
    only: str = ""


@dataclass(frozen=True)
class Case:
    """`measure` runs in a process of its own, which has no plan and an empty kernel cache."""

    name: str
    measure: Callable[[], Iterable[Row]]
    timeout: float = 600


def chosen_cases(suite: str, settings: Settings) -> list[Case]:
    cases = importlib.import_module(f"benchmarks.{suite}").cases(settings)
    return [case for case in cases if re.search(settings.only, case.name, re.IGNORECASE)]


def summarise(suite: str, rows: Sequence[Row]) -> list[Row]:
    """The suite's rows that depend on all the others, such as means."""
    summary = getattr(importlib.import_module(f"benchmarks.{suite}"), "summary", lambda _: ())
    quick = any(row.quick for row in rows)
    return [replace(row, case=SUMMARY, quick=quick) for row in summary(rows)]
