"""Galley on DuckDB (paper §7.3): each logical query is one SQL query over coordinate tables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from galley_mlir.backends.by_query import QueryBackend, run_queries
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record
from galley_mlir.backends.duckdb.catalog import SqlCatalog
from galley_mlir.backends.duckdb.database import borrow
from galley_mlir.backends.duckdb.session import Fetching, Session
from galley_mlir.errors import BackendError
from galley_mlir.extras import require_extra
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Aggregate, Expr, Map, walk
from galley_mlir.ir.input import (
    Break,
    Derivative,
    InputProgram,
    Loop,
    Query,
    Rearrange,
    Solve,
    every_statement,
)
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.operator import DType
from galley_mlir.ir.queries.redo import if_nothing_cancels
from galley_mlir.storage.memory import available_memory
from galley_mlir.storage.storage import Storage


class DuckdbBackend(QueryBackend):
    kind = "sql"

    def check(self, program: InputProgram) -> None:
        """Refuse complex numbers, which SQL lacks, before any work starts."""
        require_extra("duckdb", "backend='duckdb'")
        for line in every_statement(program.statements):
            if isinstance(line, Loop | Break):
                continue
            for dtype in _dtypes_of(line):
                if dtype.kind == "c":
                    raise BackendError(
                        f"backend='duckdb' has no complex numbers, and '{line.name}' uses "
                        f"{dtype}; use backend='mlir', or pass the real and imaginary parts apart"
                    )

    def run(self, plan: LogicalPlan, tensors: dict[str, Storage], context: Context) -> None:
        memory_limit = context.options.memory_limit or _free_memory()
        with borrow(context.options.threads, memory_limit) as database:
            session = Session(tensors, database, memory_limit, context)
            fetching, adopt = partial(Fetching, session), session.tensors.__setitem__
            for query, finished in run_queries(plan, context, session.run, fetching, adopt):
                if query.name in plan.outputs:
                    tensors[query.name] = session.fetch(query.name)
                session.release(finished)

    def translate(self, plan: LogicalPlan, tensors: Any, context: Context) -> Iterator[Record]:
        """Each query's SQL. A run knows the scalars' values, so its SQL may visit fewer points."""
        catalog = SqlCatalog(tensors)
        for query in if_nothing_cancels(plan.queries):
            translation = catalog.translate(query)
            code = partial(str, f"{catalog.statement(query, translation)};")
            yield Record(query, code=code, warning=catalog.warning(query, context.options.threads))
            catalog.add_result(query, translation)


BACKEND = DuckdbBackend()


def _dtypes_of(line: Query | Rearrange | Solve | Derivative) -> list[DType]:
    if isinstance(line, Solve):
        return _dtypes_in(line.matrix) + _dtypes_in(line.right)
    return _dtypes_in(line.expr) if isinstance(line, Query) else [line.dtype]


def _dtypes_in(expr: Expr) -> list[DType]:
    """The dtype of every node, those inside the definitions of operators too."""
    found: list[DType] = []

    def note(value: Any, *_: object) -> None:
        found.append(value.dtype)

    for node in walk(expr):
        note(node)
        if isinstance(node, Map | Aggregate) and node.op.expand is not None:
            args = node.args[: node.op.arity] if isinstance(node, Map) else (node, node)
            interpret(node.op.expand, [None] * len(args), [x.dtype for x in args], note, note)
    return found


def _free_memory() -> int:
    """The free bytes, rounded down to four binary digits so that DuckDB's limit seldom changes."""
    free = available_memory()
    shift = max(free.bit_length() - 4, 0)
    return free >> shift << shift
