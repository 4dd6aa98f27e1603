"""The tables of one plan, and the SQL that makes each from those before it."""

from __future__ import annotations

import math
from collections.abc import Mapping

from galley_mlir.backends.duckdb.tables import Table, identifier
from galley_mlir.backends.duckdb.translate import Translation, translate
from galley_mlir.ir import algebra
from galley_mlir.ir.expr import Expr, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.storage import Storage


class Catalog:
    """Knows what can be told without running a query. `Session` adds what running tells."""

    def __init__(self, tensors: Mapping[str, Storage]) -> None:
        self.tensors = tensors
        self.tables: dict[str, Table] = {}
        self._definitions: dict[str, Expr] = {}
        self._bounds: dict[str, Bounds] = {}

    def translate(self, query: LogicalQuery, may_raise: bool = True) -> Translation:
        for access in accesses(query.body):
            if access.name not in self.tables:
                self.add_input(access.name)
        return translate(
            query, self.tables, lambda expr: algebra.bounds(expr, self._bounds_of), may_raise
        )

    def add_input(self, name: str) -> Table:
        storage = self.tensors[name]
        value = None if storage.shape else dense_array(storage)[()]
        null_is_nan = storage.dtype.kind == "f" and storage.bounds.nan
        rows = storage.nnz
        distinct = tuple(min(extent, rows) for extent in storage.shape)
        facts = (distinct, value, null_is_nan, bool(storage.shape) and storage.all_ones)
        table = Table(self.next_name(name), storage.shape, storage.fill, rows, *facts)
        self.tables[name] = table
        return table

    def add_result(
        self, query: LogicalQuery, translation: Translation, rows: int | None = None
    ) -> Table:
        """Without a count of rows, the result is taken to be as large as its largest operand."""
        operands = [(access, self.tables[access.name]) for access in accesses(query.body)]
        if rows is None:
            largest = max((table.rows for _, table in operands), default=0)
            rows = min(largest, math.prod(query.shape))
        distinct = {index: min(index.extent, rows) for index in query.indices}
        for access, table in operands:
            for index, count in zip(access.indices, table.distinct, strict=True):
                if index in distinct and access in translation.joined:
                    distinct[index] = min(distinct[index], count)
        self._definitions[query.name] = query.expr
        table = Table(
            self.next_name(query.name), query.shape, translation.fill, rows, (*distinct.values(),)
        )
        self.tables[query.name] = table
        return table

    def next_name(self, name: str) -> str:
        return identifier(name, len(self.tables))

    def statement(self, query: LogicalQuery, translation: Translation) -> str:
        return f"CREATE TEMP TABLE {self.next_name(query.name)} AS\n{translation.sql}"

    def bounds_of_result(self, name: str) -> Bounds:
        # In order of definition, so that a long chain of queries does not recurse.
        for earlier, expr in self._definitions.items():
            if earlier not in self._bounds:
                self._bounds[earlier] = algebra.bounds(expr, self._bounds_of)
            if earlier == name:
                break
        return self._bounds[name]

    def _bounds_of(self, name: str) -> Bounds:
        if name not in self._definitions:
            return self.tensors[name].bounds
        if name not in self._bounds:
            self._bounds[name] = self.bounds_of_result(name)
        return self._bounds[name]
