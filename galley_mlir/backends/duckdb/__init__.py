"""Galley on DuckDB (paper §7.3): each logical query is one SQL query over coordinate tables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from galley_mlir.backends.by_query import QueryBackend, run_queries
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record
from galley_mlir.backends.duckdb import refusals
from galley_mlir.backends.duckdb.catalog import Catalog
from galley_mlir.backends.duckdb.database import borrow
from galley_mlir.backends.duckdb.session import Session
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.redo import if_nothing_cancels
from galley_mlir.storage.memory import available_memory
from galley_mlir.storage.storage import Storage


class DuckdbBackend(QueryBackend):
    kind = "sql"

    def check(self, program: InputProgram) -> None:
        refusals.check(program)

    def run(self, plan: LogicalPlan, tensors: dict[str, Storage], context: Context) -> None:
        memory_limit = context.options.memory_limit or _free_memory()
        with borrow(context.options.threads, memory_limit) as database:
            session = Session(tensors, database, memory_limit)
            steps = run_queries(plan, context, session.run, session.fetching, session.adopt)
            for query, finished in steps:
                if query.name in plan.outputs:
                    tensors[query.name] = session.fetch(query.name)
                session.release(finished)

    def translate(self, plan: LogicalPlan, tensors: Any, context: Context) -> Iterator[Record]:
        """Each query's SQL. A run knows the scalars' values, so its SQL may visit fewer points."""
        catalog = Catalog(tensors)
        for query in if_nothing_cancels(plan.queries):
            translation = catalog.translate(query)
            yield Record(query, code=partial(str, f"{catalog.statement(query, translation)};"))
            catalog.add_result(query, translation)


BACKEND = DuckdbBackend()


def _free_memory() -> int:
    """The free bytes, rounded down to four binary digits so that DuckDB's limit seldom changes."""
    free = available_memory()
    shift = max(free.bit_length() - 4, 0)
    return free >> shift << shift
