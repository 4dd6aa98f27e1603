"""Runs the queries of one plan in a database. Only outputs and scalars come back out of it."""

from __future__ import annotations

import math
import shutil
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from galley_mlir.backends.duckdb.catalog import Catalog
from galley_mlir.backends.duckdb.database import Database, IntegerOverflowError
from galley_mlir.backends.duckdb.tables import Table
from galley_mlir.backends.duckdb.translate import Translation
from galley_mlir.backends.duckdb.types import from_sql
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds, bounds_of_values
from galley_mlir.storage.assemble import assemble, dense_storage, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.memory import SMALL_ALLOCATION, describe_bytes
from galley_mlir.storage.storage import Storage

_COPIES_WHILE_FETCHING = 2
"""The fetched columns, and their sorted copies."""
_WORTH_FREEING = 500_000
_LEAST_ROWS = 10_000
"""A table takes at least the memory of this many rows."""


class Session(Catalog):
    def __init__(self, tensors: Mapping[str, Storage], database: Database, memory_limit: int):
        self._given = dict(tensors)
        super().__init__(self._given)
        self._database = database
        self._memory_limit = memory_limit
        self._views: set[str] = set()
        self._finished: list[str] = []

    def run(self, query: LogicalQuery) -> int:
        """The result's entries. Integers rarely overflow, so SQL that wraps is the second try."""
        try:
            return self._run(query, self.translate(query, may_raise=True))
        except IntegerOverflowError:
            return self._run(query, self.translate(query, may_raise=False))

    def _run(self, query: LogicalQuery, translation: Translation) -> int:
        if not query.indices:
            found = self._database.run(translation.sql)
            value = from_sql(found[0][0], query.dtype) if found else translation.fill
            self.tables[query.name] = replace(self.add_result(query, translation), value=value)
            return int(value != 0)
        if translation.is_dense:
            self._require_disk(query)
        ((rows,),) = self._database.run(self.statement(query, translation))
        self.add_result(query, translation, rows)
        return rows

    def add_input(self, name: str) -> Table:
        """DuckDB scans the arrays where they lie."""
        table = super().add_input(name)
        if table.shape:
            coordinates, values = entries(self.tensors[name], drop_fill=True)
            columns = {f"c{k}": column for k, column in enumerate(coordinates)} | {"v": values}
            self._database.connection.register(table.name, columns)
            self._views.add(name)
        return table

    def bounds_of_result(self, name: str) -> Bounds:
        """Measured, which is tighter than what follows from the definition."""
        table = self.tables[name]
        if table.value is not None:
            return bounds_of_values(np.asarray(table.value))
        if table.dtype.kind == "c":
            return UNBOUNDED
        numbers = " FILTER (NOT isnan(v))" if table.dtype.kind == "f" else ""
        (ends,) = self._database.run(f"SELECT min(v), max(v){numbers}, max(v) FROM {table.name}")
        values = [end for end in ends if end is not None]
        if table.rows < math.prod(table.shape):
            values.append(table.fill)
        return bounds_of_values(np.array(values, table.dtype))

    def fetch(self, name: str) -> Storage:
        table = self.tables[name]
        if table.value is not None:
            return dense_storage(np.array(table.value), given_sparse=True)
        shape, rows = table.shape, table.rows
        needed = _COPIES_WHILE_FETCHING * rows * _row_bytes(len(shape), table.dtype.itemsize)
        if needed > self._memory_limit:
            raise MemoryLimitError(
                f"The result '{name}' has {rows:,} entries and needs {describe_bytes(needed)}, but "
                f"the limit is {describe_bytes(self._memory_limit)}. Raise memory_limit, or "
                "aggregate further."
            )
        columns = self._database.columns(f"SELECT * FROM {table.name}")
        values = np.asarray(columns.pop("v"), table.dtype)
        is_dense = 2 * rows >= math.prod(shape) > 0
        format = dense_format(len(shape)) if is_dense else sparse_format(shape, rows)
        return assemble(
            shape, format, [np.asarray(c) for c in columns.values()], values, table.fill
        )

    def fetching(self) -> Mapping[str, Storage]:
        """The inputs and the results so far. A result is fetched when it is first looked up."""
        return _Fetching(self)

    def adopt(self, name: str, storage: Storage) -> None:
        """Let later queries read a result that was computed outside this session."""
        self._given[name] = storage

    def release(self, names: Collection[str]) -> None:
        """Nothing will read these tables again. They are freed once that is worth a statement."""
        self._finished += [
            name for name in names if name in self.tables and self.tables[name].shape
        ]
        cost = sum(max(self.tables[name].rows, _LEAST_ROWS) for name in self._finished)
        if cost < min(_WORTH_FREEING, self._memory_limit // 1000):
            return
        for name in self._finished:
            if name in self._views:
                self._database.connection.unregister(self.tables[name].name)
            else:
                self._database.run(f"DROP TABLE {self.tables[name].name}")
        self._finished = []

    def _require_disk(self, query: LogicalQuery) -> None:
        """Refuse at once what would otherwise fill the disk first."""
        needed = math.prod(query.shape) * _row_bytes(len(query.shape), query.dtype.itemsize)
        if needed < SMALL_ALLOCATION:
            return
        room = self._memory_limit + shutil.disk_usage(self._database.folder).free
        if needed > room:
            raise MemoryLimitError(
                f"'{query.name}' is dense and needs {describe_bytes(needed)}, but memory and disk "
                f"have {describe_bytes(room)}. Multiply it by a sparse tensor, or aggregate it."
            )


class _Fetching(dict[str, Storage]):
    def __init__(self, session: Session) -> None:
        super().__init__(session.tensors)
        self._session = session

    def __missing__(self, name: str) -> Storage:
        return self.setdefault(name, self._session.fetch(name))


def _row_bytes(rank: int, value_bytes: int) -> int:
    return 8 * rank + value_bytes
