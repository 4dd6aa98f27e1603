"""Galley on DuckDB (paper §7.3): each logical query is one SQL query over coordinate tables."""

from __future__ import annotations

import time
from collections.abc import Mapping

from galley_mlir.backends.context import Context
from galley_mlir.backends.duckdb.catalog import Catalog
from galley_mlir.backends.duckdb.database import borrow
from galley_mlir.backends.duckdb.refusals import check
from galley_mlir.backends.duckdb.session import Session
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.redo import if_nothing_cancels, is_redo, without_redone
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.memory import available_memory
from galley_mlir.storage.storage import Storage

__all__ = ["check", "describe", "execute"]


def execute(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> dict[str, Storage]:
    """The plan's outputs."""
    memory_limit = context.memory_limit or _free_memory()
    results, progress = {}, PROGRESS.get()
    idle: set[str] = set()
    with borrow(context.threads, memory_limit) as database:
        session = Session(tensors, database, memory_limit)
        for query, finished in zip(plan.queries, _last_uses(plan), strict=True):
            if not is_redo(query):
                start = time.perf_counter()
                entries = session.run(without_redone(query, idle))
                context.record(query, entries, time.perf_counter() - start)
            elif redone := context.redone(query, session.fetching()):
                session.adopt(query.name, redone)
            else:
                idle.add(query.name)
            if query.name in plan.outputs:
                results[query.name] = session.fetch(query.name)
            session.release(finished)
            if progress is not None:
                progress.finish_query()
    return results


def describe(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> list[tuple[LogicalQuery, str]]:
    """The SQL of each query, without running any.

    A run knows the scalars that earlier queries gave, so its SQL may visit fewer points.
    """
    catalog = Catalog(tensors)
    described = []
    for query in if_nothing_cancels(plan.queries):
        translation = catalog.translate(query)
        described.append((query, f"{catalog.statement(query, translation)};"))
        catalog.add_result(query, translation)
    return described


def _free_memory() -> int:
    """Rounded down to four binary digits, so that DuckDB need not be told anew at each call."""
    free = available_memory()
    shift = max(free.bit_length() - 4, 0)
    return free >> shift << shift


def _last_uses(plan: LogicalPlan) -> list[list[str]]:
    """For each query, the tensors that no later one reads."""
    last = {}
    for number, query in enumerate(plan.queries):
        for name in (query.name, *(access.name for access in accesses(query.body))):
            last[name] = number
    finished: list[list[str]] = [[] for _ in plan.queries]
    for name, number in last.items():
        finished[number].append(name)
    return finished
