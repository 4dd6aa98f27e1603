"""DuckDB as a peer: one join for each pattern, over native tables with statistics."""

from __future__ import annotations

import math
import threading
import time
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from benchmarks.workloads.patterns import Pattern, Patterns

_REPEATED_BELOW = 0.1
"""A query that takes fewer seconds runs three times, and its best time counts."""


class Answer(NamedTuple):
    value: int | None
    seconds: float
    """To execute the prepared query. Infinite, with no value, if it was cut off."""
    planning: float


def as_sql(pattern: Pattern) -> str:
    """Each label has a table of its own, so that the optimizer knows how selective it is."""
    tables = [f"edges e{n}" for n in range(len(pattern.edges))]
    tables += [f"label{label} l{vertex}" for vertex, label in pattern.labels.items()]
    columns = {vertex: [f"l{vertex}.vertex"] for vertex in pattern.labels}
    for n, (source, target) in enumerate(pattern.edges):
        columns.setdefault(source, []).append(f"e{n}.source")
        columns.setdefault(target, []).append(f"e{n}.target")
    equal = [f"{first} = {other}" for first, *others in columns.values() for other in others]
    return f"SELECT count(*) FROM {', '.join(tables)} WHERE {' AND '.join(equal) or 'true'}"


def count_all(workload: Patterns, cut_off: float) -> list[Answer]:
    import duckdb

    with duckdb.connect(config={"threads": 1, "temp_directory": ""}) as database:
        database.execute("SET enable_progress_bar = false")
        source, target = workload.adjacency.tocoo().coords
        _create(database, "edges", source=source, target=target)
        for label, vertices in workload.members.items():
            _create(database, f"label{label}", vertex=vertices)
        database.execute("ANALYZE")
        return [_answer(database, as_sql(pattern), cut_off) for pattern in workload.patterns]


def _answer(database: Any, sql: str, cut_off: float) -> Answer:
    """A warm call of ours has its plan, so DuckDB gets to prepare its own."""
    start = time.perf_counter()
    database.execute(f"PREPARE pattern AS {sql}")
    planning = time.perf_counter() - start
    count, seconds = _execute(database, cut_off)
    if seconds < _REPEATED_BELOW:
        seconds = min(seconds, *(_execute(database, cut_off)[1] for _ in range(2)))
    return Answer(count, seconds, planning)


def _create(database: Any, name: str, **columns: Any) -> None:
    table = pyarrow.table({column: x.astype(np.int32) for column, x in columns.items()})
    database.from_arrow(table).create(name)


def _execute(database: Any, cut_off: float) -> tuple[int | None, float]:
    import duckdb

    timer = threading.Timer(cut_off, database.interrupt)
    timer.start()
    try:
        start = time.perf_counter()
        (count,) = database.execute("EXECUTE pattern").fetchone()
        return count, time.perf_counter() - start
    except (duckdb.InterruptException, duckdb.OutOfMemoryException):
        return None, math.inf
    finally:
        timer.cancel()
        timer.join()
