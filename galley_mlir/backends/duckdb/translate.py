"""One logical query as one SQL query over coordinate tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from galley_mlir.backends.duckdb.aggregates import aggregate_call, aggregate_result
from galley_mlir.backends.duckdb.rows import Rows
from galley_mlir.backends.duckdb.scope import SqlScope, with_steps
from galley_mlir.backends.duckdb.support import Join, multiply_out, sparsity, with_constants
from galley_mlir.backends.duckdb.tables import SqlTable, identifier
from galley_mlir.backends.duckdb.types import constant, sql_type
from galley_mlir.backends.duckdb.values import ValueWriter
from galley_mlir.errors import BackendError
from galley_mlir.ir import expr as ir
from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, Literal
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.logical.analysis.counting import complete, repeated
from galley_mlir.physical.rewrites.lift_identity import aggregate_of_nothing

_MOST_STAGES = 400


class Translation(NamedTuple):
    """A query's SQL, which gives the entries that differ from `fill` as rows of a `SqlTable`."""

    sql: str
    fill: Scalar
    least_rows: int = 0
    """How many entries it works out, whatever the operands hold."""
    joined: tuple[Access, ...] = ()
    """Operands that have a row wherever the result has one."""
    counting: str = ""
    """SQL that counts the result's rows, if that is far quicker than making them."""


def translate(
    query: LogicalQuery,
    tables: Mapping[str, SqlTable],
    bounds_of: Callable[[Expr], Bounds],
    may_raise: bool,
) -> Translation:
    """The query's SQL. With `may_raise` it is quicker, but may raise on integer overflow."""
    if _size(query.reduced) == 0:
        return constant_result(query, aggregate_of_nothing(query))
    if 0 in query.shape:
        return constant_result(query, query.dtype.type(0))
    body = with_constants(query.body, lambda access: tables[access.name].value)
    fill, points = sparsity(body, tables, bounds_of)
    result_fill = query.dtype.type(0) if fill is None else fill
    counted = None  # the fill, if the aggregate cannot pass over it
    if query.op and fill is not None and not same_value(fill, identity(query.op, query.dtype)):
        of_fills = repeated(query.op, Literal(fill), _size(query.reduced))
        assert isinstance(of_fills, Literal)
        counted, result_fill = fill, of_fills.value
    if not (joins := multiply_out(points)):
        return constant_result(query, result_fill)
    stages = _Stages(query, body, may_raise)
    value = stages.visit(body, joins, tables)
    if query.op is not None:
        value = stages.aggregate(query.op, value, counted)
    least_rows = math.prod(query.shape) if fill is None else 0
    return Translation(stages.store(value, result_fill), result_fill, least_rows, points.tables)


class _Stages:
    """Writes a query as selects that each read the one before, in a WITH clause."""

    def __init__(self, query: LogicalQuery, body: Expr, may_raise: bool) -> None:
        self.query, self.may_raise = query, may_raise
        self.names = {i: identifier(i.name, k) for k, i in enumerate(ir.ordered_indices(body))}
        self.kept = [self.names[index] for index in query.indices if index in self.names]
        self.selects: list[str] = []
        self.scope = SqlScope()

    def visit(self, body: Expr, joins: Sequence[Join], tables: Mapping[str, SqlTable]) -> str:
        """Add the stage that has a row for each point, and return the body's value in it."""
        rows, names = Rows(tables), self.names
        if len(joins) == 1:
            rows.visit(joins[0], list(names))
        else:
            rows.visit_union(joins, list(names))
        columns: dict[Expr, str] = {IndexValue(i): f"{name}::BIGINT" for i, name in names.items()}
        selected = [f"{rows.coordinates[index]} AS {name}" for index, name in names.items()]
        ones = {x: x.dtype.type(1) for x in rows.joined if tables[x.name].all_ones}
        body = with_constants(body, ones.get)
        for number, access in enumerate(dict.fromkeys(ir.accesses(body))):
            if access not in rows.joined:
                rows.look_up(access)
            columns[access] = f"v{number}"
            selected.append(f"{rows.values[access]} AS v{number}")
        self.selects.append(rows.select(selected or ["true"]))
        nonzero = {access for access in rows.joined if tables[access.name].fill == 0}
        return ValueWriter(columns, self.scope, nonzero).write(body, self.may_raise)

    def aggregate(self, op: Operator, value: str, fill: Scalar | None) -> str:
        """Add the GROUP BY stage. With a `fill`, the points that were not visited count as that."""
        dtype, reduced, names = self.query.dtype, self.query.reduced, self.names
        columns = [*self.kept, f"{aggregate_call(op, value, dtype, self.scope)} AS total"]
        total, visited = Access("total", (), dtype), Access("visited", (), ir.INDEX_DTYPE)
        result: Expr = total
        if fill is not None:
            columns.append("count(*) AS visited")
            result = complete(
                op, total, visited, Literal(fill), _size([i for i in reduced if i in names])
            )
        result = repeated(op, result, _size([i for i in reduced if i not in names]))
        grouping = f"\nGROUP BY {', '.join(self.kept)}" if self.kept else "\nHAVING count(*) > 0"
        self._add(columns, grouping)
        typed = aggregate_result(op, "total", dtype, self.scope, self.may_raise)
        return ValueWriter({total: typed, visited: "visited"}, self.scope).write(result)

    def store(self, value: str, fill: Scalar) -> str:
        """The whole SQL. It drops the fills, and repeats the rest along any missing indices."""
        value = value.removesuffix(typed := f"::{sql_type(self.query.dtype)}") + typed
        # Without the OFFSET, DuckDB would put each named value's definition into the filter below.
        self._add([*self.kept, f"{value} AS v"], "\nOFFSET 0" if self.scope.layers else "")
        columns, ranges = [], ""
        for position, index in enumerate(self.query.indices):
            columns.append(f"{self.names.get(index, f'r{position}.range')} AS c{position}")
            if index not in self.names:
                ranges += f", range({index.extent}) AS r{position}"
        self._add([*columns, "v"], f"{ranges}\nWHERE v <> {constant(fill)}")
        *earlier, last = self.selects
        if len(earlier) > _MOST_STAGES:
            raise BackendError(
                "an expression is nested too deeply for backend='duckdb'; use backend='mlir'"
            )
        return with_steps({f"s{k}": text for k, text in enumerate(earlier)}, last)

    def _add(self, columns: Sequence[str], clauses: str) -> None:
        """Select from the last stage, in which the scope's named values are columns too."""
        for projection in self.scope.projections():
            # DuckDB would put a pair's definition into each use of a part, in exponential time.
            barrier = "\nOFFSET 0" * ("struct_" in projection)
            self.selects.append(f"SELECT {projection}\nFROM s{len(self.selects) - 1}{barrier}")
        self.selects.append(f"SELECT {', '.join(columns)}\nFROM s{len(self.selects) - 1}{clauses}")
        self.scope = self.scope.inner()


def _size(indices: Sequence[Index]) -> int:
    return math.prod(index.extent for index in indices)


def constant_result(query: LogicalQuery, fill: Scalar) -> Translation:
    columns = [f"0::BIGINT AS c{k}" for k in range(len(query.indices))]
    return Translation(f"SELECT {', '.join([*columns, f'{constant(fill)} AS v'])} LIMIT 0", fill)
