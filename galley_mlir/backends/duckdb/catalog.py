"""The tables of one plan, and the SQL that makes each from those before it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from galley_mlir.backends.duckdb.joins import translate_join
from galley_mlir.backends.duckdb.sweeps import translate_sweep
from galley_mlir.backends.duckdb.tables import SqlTable, identifier
from galley_mlir.backends.duckdb.translate import Translation, translate
from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.backends.long_steps import long_step
from galley_mlir.ir import algebra
from galley_mlir.ir.expr import Expr, Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.queries.joins import as_first_match, as_table
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.storage import Storage

_SECONDS_A_ROW = 2.5e-8
"""For one thread. Time `y[i] = sum[j](sin(x[i] * x[j]))` on 5,000 numbers."""


class SqlCatalog:
    """A table for each tensor, known without running a query. `Session` also runs them."""

    def __init__(self, tensors: Mapping[str, Storage]) -> None:
        self.tensors = dict(tensors)
        self.tables: dict[str, SqlTable] = {}
        self._definitions: dict[str, Expr] = {}
        self._bounds: dict[str, Bounds] = {}

    def translate(self, query: LogicalQuery, may_raise: bool = True) -> Translation:
        for access in accesses(query.body):
            if access.name not in self.tables:
                self.add_input(access.name)
        write = translate_sweep if isinstance(query.body, Sweep) else translate
        return translate_join(query, self.tables) or write(
            query, self.tables, self._bounds_of, may_raise
        )

    def warning(self, query: LogicalQuery, threads: int) -> str | None:
        """Why a query that has been translated would take long, if it would."""
        if as_table(query) or as_first_match(query):
            return None
        operands = {x.name: self._summary(x.name) for x in accesses(query.body)}
        return long_step(query, operands, lambda rows: rows * _SECONDS_A_ROW / threads)

    def _summary(self, name: str) -> Storage | Expected:
        table = self.tables[name]
        if table.value is not None:
            return dense_storage(np.array(table.value))
        if name in self.tensors:
            return self.tensors[name]
        expected = expect_entries(table.shape, table.dtype, table.fill, table.rows)
        return replace(expected, find_bounds=partial(self._bounds_of_tensor, name))

    def add_input(self, name: str) -> None:
        storage = self.tensors[name]
        value = None if storage.shape else dense_array(storage)[()]
        null_is_nan = storage.dtype.kind == "f" and storage.bounds.nan
        distinct = tuple(min(extent, storage.nnz) for extent in storage.shape)
        all_ones = bool(storage.shape) and storage.all_ones
        facts = storage.shape, storage.fill, storage.nnz, distinct, value, null_is_nan, all_ones
        self.tables[name] = SqlTable(self._next_name(name), *facts)

    def add_result(self, query: LogicalQuery, made: Translation, rows: int | None = None) -> None:
        """Add the table of a query's result. `rows` defaults to those of its largest operand."""
        operands = [(access, self.tables[access.name]) for access in accesses(query.body)]
        if rows is None:
            largest = max((table.rows for _, table in operands), default=0)
            rows = min(largest, math.prod(query.shape))
        distinct = {index: min(index.extent, rows) for index in query.indices}
        for access, table in operands:
            for index, count in zip(access.indices, table.distinct, strict=True):
                if index in distinct and access in made.joined:
                    distinct[index] = min(distinct[index], count)
        self._definitions[query.name] = query.expr
        facts = query.shape, made.fill, rows, tuple(distinct.values())
        self.tables[query.name] = SqlTable(self._next_name(query.name), *facts)

    def _next_name(self, name: str) -> str:
        return identifier(name, len(self.tables))

    def statement(self, query: LogicalQuery, translation: Translation) -> str:
        return f"CREATE TEMP TABLE {self._next_name(query.name)} AS\n{translation.sql}"

    def bounds_of_result(self, name: str) -> Bounds:
        # In order of definition, so that a long chain of queries does not recurse.
        for earlier, expr in self._definitions.items():
            if earlier not in self._bounds:
                self._bounds[earlier] = self._bounds_of(expr)
            if earlier == name:
                break
        return self._bounds[name]

    def _bounds_of(self, expr: Expr) -> Bounds:
        return algebra.bounds(expr, self._bounds_of_tensor)

    def _bounds_of_tensor(self, name: str) -> Bounds:
        if name not in self._definitions:
            return self.tensors[name].bounds
        if name not in self._bounds:
            self._bounds[name] = self.bounds_of_result(name)
        return self._bounds[name]
