"""Runs the queries of one plan in a database. Only outputs and scalars come back out of it."""

from __future__ import annotations

import math
import shutil
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.duckdb.catalog import SqlCatalog
from galley_mlir.backends.duckdb.database import Database, IntegerOverflowError
from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.backends.duckdb.translate import Translation
from galley_mlir.backends.long_steps import warn_once
from galley_mlir.errors import MemoryLimitError, without_made_up_names
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds, bounds_of_values
from galley_mlir.runtime.memory import tensor_called
from galley_mlir.storage.assemble import assemble, dense_storage, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.memory import SMALL_ALLOCATION, describe_bytes
from galley_mlir.storage.storage import Storage

_COPIES_WHILE_FETCHING = 2
"""A result is held as the fetched columns, and as their sorted copies."""
# A DROP takes time. To tune these, time our DuckDB backend in `scripts/bench subgraphs`.
_WORTH_FREEING = 500_000  # rows of finished tables
_LEAST_ROWS = 10_000  # a table takes at least the memory of this many rows


class Session(SqlCatalog):
    """A catalog whose tables exist in a database."""

    def __init__(
        self,
        tensors: Mapping[str, Storage],
        database: Database,
        memory_limit: int,
        context: Context,
    ) -> None:
        super().__init__(tensors)
        self._database, self._context = database, context
        self._memory_limit = memory_limit
        self._finished: list[str] = []

    def run(self, query: LogicalQuery) -> int:
        """Make the result and count its entries. If integers overflow, try SQL that wraps."""
        translation = self.translate(query, may_raise=True)
        self._require_room(query, translation)
        warn_once([self.warning(query, self._context.options.threads)], self._context)
        try:
            return self._run(query, translation)
        except IntegerOverflowError:
            return self._run(query, self.translate(query, may_raise=False))

    def _run(self, query: LogicalQuery, translation: Translation) -> int:
        if not query.indices:
            found = self._database.run(translation.sql)
            cell = found[0][0] if found else translation.fill
            value = query.dtype.type(complex(*cell.values()) if isinstance(cell, dict) else cell)
            self.add_result(query, translation)
            self.tables[query.name] = replace(self.tables[query.name], value=value)
            return int(value != 0)
        ((rows,),) = self._database.run(self.statement(query, translation))
        self.add_result(query, translation, rows)
        return rows

    def add_input(self, name: str) -> None:
        """Also register the input's arrays as a view, which DuckDB scans in place."""
        super().add_input(name)
        if self.tensors[name].shape:
            coordinates, values = entries(self.tensors[name], drop_fill=True)
            columns = {f"c{k}": column for k, column in enumerate(coordinates)} | {"v": values}
            self._database.connection.register(self.tables[name].name, columns)

    def bounds_of_result(self, name: str) -> Bounds:
        """The measured bounds of a result, which are tighter than those of its definition."""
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
        needed = _COPIES_WHILE_FETCHING * rows * _row_bytes(table)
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
        return assemble(shape, format, list(map(np.asarray, columns.values())), values, table.fill)

    def release(self, names: Collection[str]) -> None:
        """Note tables that nothing will read again, and drop them once enough have gathered."""
        self._finished += [x for x in names if x in self.tables and self.tables[x].shape]
        cost = sum(max(self.tables[name].rows, _LEAST_ROWS) for name in self._finished)
        if cost < min(_WORTH_FREEING, self._memory_limit // 1000):
            return
        for name in self._finished:
            if name in self._definitions:
                self._database.run(f"DROP TABLE {self.tables[name].name}")
            else:
                self._database.connection.unregister(self.tables[name].name)
        self._finished = []

    def _require_room(self, query: LogicalQuery, translation: Translation) -> None:
        """Refuse a dense result that cannot fit in memory and disk, before it fills them."""
        rows = math.prod(query.shape) if translation.counting else translation.least_rows
        if rows * _row_bytes(query) < SMALL_ALLOCATION:
            return
        room = self._memory_limit + shutil.disk_usage(self._database.folder).free
        if translation.counting and rows * _row_bytes(query) > room:
            ((rows,),) = self._database.run(translation.counting)
        if (needed := rows * _row_bytes(query)) > room:
            what = without_made_up_names(tensor_called(query.name))
            raise MemoryLimitError(
                f"{what} is dense and needs {describe_bytes(needed)}, but memory and "
                f"disk have {describe_bytes(room)}. Multiply it by a sparse tensor, or "
                "aggregate it."
            )


class Fetching(dict[str, Storage]):
    """The inputs and the results so far. A result is fetched when it is first looked up."""

    def __init__(self, session: Session) -> None:
        super().__init__(session.tensors)
        self._session = session

    def __missing__(self, name: str) -> Storage:
        return self.setdefault(name, self._session.fetch(name))


def _row_bytes(tensor: SqlTable | LogicalQuery) -> int:
    return 8 * len(tensor.shape) + tensor.dtype.itemsize
