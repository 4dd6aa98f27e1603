"""One logical query as one SQL query over coordinate tables."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from galley_mlir.backends.duckdb.rows import Rows
from galley_mlir.backends.duckdb.scope import Scope
from galley_mlir.backends.duckdb.support import Join, multiply_out, sparsity, with_constants
from galley_mlir.backends.duckdb.tables import Table, identifier
from galley_mlir.backends.duckdb.types import constant, sql_type
from galley_mlir.backends.duckdb.values import ValueWriter, aggregate_call, aggregate_result
from galley_mlir.errors import BackendError, ProgramError
from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Expr,
    Index,
    IndexValue,
    Literal,
    accesses,
    ordered_indices,
)
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.physical.rewrites.count_fills import complete, repeated

_MOST_STAGES = 400


class Translation(NamedTuple):
    """`sql` gives the entries that differ from `fill`, in the columns of a `Table`."""

    sql: str
    fill: Scalar
    is_dense: bool = False
    """Whether it works out every entry of the result."""
    joined: tuple[Access, ...] = ()
    """Operands that have a row wherever the result has one."""


def translate(
    query: LogicalQuery,
    tables: Mapping[str, Table],
    bounds_of: Callable[[Expr], Bounds],
    may_raise: bool,
) -> Translation:
    """`may_raise` allows SQL that raises on integer overflow, where it should wrap around."""
    if 0 in query.shape or _size(query.reduced) == 0:
        return _constant_result(query, _of_nothing(query))
    body = with_constants(query.body, lambda access: tables[access.name].value)
    fill, points = sparsity(body, tables, bounds_of)
    joins = multiply_out(points)
    result_fill = query.dtype.type(0) if fill is None else _of_fills(query, fill)
    if not joins:
        return _constant_result(query, result_fill)
    names = {i: identifier(i.name, k) for k, i in enumerate(ordered_indices(body))}
    stages = _Stages()
    value = _visit(body, joins, names, tables, stages, may_raise)
    if query.op is not None:
        value = _aggregate(query, value, fill, names, stages, may_raise)
    sql = _store(query, value, result_fill, names, stages)
    return Translation(sql, result_fill, fill is None, points.tables)


class _Stages:
    """Selects that each read the one before, written as a WITH clause."""

    def __init__(self) -> None:
        self.selects: list[str] = []
        self.scope = Scope()

    def add(self, columns: str, clauses: str = "") -> None:
        """A select from the last stage, in which the scope's named values are columns too."""
        for projection in self.scope.projections():
            # DuckDB would put a pair's definition into each use of a part, in exponential time.
            barrier = "\nOFFSET 0" * ("struct_" in projection)
            self.selects.append(f"SELECT {projection}\nFROM s{len(self.selects) - 1}{barrier}")
        self.selects.append(f"SELECT {columns}\nFROM s{len(self.selects) - 1}{clauses}")
        self.scope = self.scope.inner()

    def sql(self) -> str:
        *earlier, last = self.selects
        if len(earlier) > _MOST_STAGES:
            raise BackendError(
                "an expression is nested too deeply for backend='duckdb'; use backend='mlir'"
            )
        steps = [f"s{k} AS (\n{textwrap.indent(text, '  ')}\n)" for k, text in enumerate(earlier)]
        return f"WITH {', '.join(steps)}\n{last}"


def _size(indices: Sequence[Index]) -> int:
    return math.prod(index.extent for index in indices)


def _of_nothing(query: LogicalQuery) -> Scalar:
    if query.op is None or _size(query.reduced):
        return query.dtype.type(0)
    neutral = identity(query.op, query.dtype)
    if neutral is None:
        raise ProgramError(
            f"'{query.op.name}' cannot aggregate over an index of extent 0, since it has no "
            f"identity for {query.dtype}; declare one in define_operator"
        )
    return neutral


def _is_identity(query: LogicalQuery, value: Scalar) -> bool:
    neutral = query.op and identity(query.op, query.dtype)
    return neutral is not None and same_value(value, neutral)


def _of_fills(query: LogicalQuery, fill: Scalar) -> Scalar:
    """The result where the body holds nothing but its fill."""
    if query.op is None or _is_identity(query, fill):
        return fill
    result = repeated(query.op, Literal(fill), _size(query.reduced))
    assert isinstance(result, Literal)
    return result.value


def _constant_result(query: LogicalQuery, fill: Scalar) -> Translation:
    columns = [f"0::BIGINT AS c{k}" for k in range(len(query.indices))]
    return Translation(f"SELECT {', '.join([*columns, f'{constant(fill)} AS v'])} LIMIT 0", fill)


def _visit(
    body: Expr,
    joins: Sequence[Join],
    names: Mapping[Index, str],
    tables: Mapping[str, Table],
    stages: _Stages,
    may_raise: bool,
) -> str:
    """Adds the stage that has a row for each point, and gives the body's value in it."""
    rows = Rows(tables)
    if len(joins) == 1:
        rows.visit(joins[0], list(names))
    else:
        rows.visit_union(joins, list(names))
    columns: dict[Expr, str] = {IndexValue(i): f"{name}::BIGINT" for i, name in names.items()}
    selected = [f"{rows.coordinates[index]} AS {name}" for index, name in names.items()]
    ones = {x: x.dtype.type(1) for x in rows.joined if tables[x.name].all_ones}
    body = with_constants(body, ones.get)
    for number, access in enumerate(dict.fromkeys(accesses(body))):
        if access not in rows.joined:
            rows.look_up(access)
        columns[access] = f"v{number}"
        selected.append(f"{rows.values[access]} AS v{number}")
    stages.selects.append(rows.select(selected or ["true"]))
    nonzero = {access for access in rows.joined if tables[access.name].fill == 0}
    return ValueWriter(columns, stages.scope, nonzero).write(body, may_raise)


def _aggregate(
    query: LogicalQuery,
    value: str,
    fill: Scalar | None,
    names: Mapping[Index, str],
    stages: _Stages,
    may_raise: bool,
) -> str:
    """Adds the GROUP BY stage. The points that it did not visit are counted, and hold the fill."""
    op, dtype = query.op, query.dtype
    assert op is not None
    groups = [names[index] for index in query.indices if index in names]
    columns = [*groups, f"{aggregate_call(op, value, dtype, stages.scope)} AS total"]
    total, visited = Access("total", (), dtype), Access("visited", (), INDEX_DTYPE)
    result: Expr = total
    if fill is not None and not _is_identity(query, fill):
        columns.append("count(*) AS visited")
        result = complete(op, total, visited, fill, _size([i for i in query.reduced if i in names]))
    result = repeated(op, result, _size([i for i in query.reduced if i not in names]))
    grouping = f"\nGROUP BY {', '.join(groups)}" if groups else "\nHAVING count(*) > 0"
    stages.add(", ".join(columns), grouping)
    typed = aggregate_result(op, "total", dtype, stages.scope, may_raise)
    return ValueWriter({total: typed, visited: "visited"}, stages.scope).write(result)


def _store(
    query: LogicalQuery, value: str, fill: Scalar, names: Mapping[Index, str], stages: _Stages
) -> str:
    """Leaves out the entries that equal the fill, and repeats the rest along missing indices."""
    kept = [names[index] for index in query.indices if index in names]
    if not value.endswith(f"::{sql_type(query.dtype)}"):
        value += f"::{sql_type(query.dtype)}"
    # Without the OFFSET, DuckDB would put each named value's definition into the filter below.
    stages.add(", ".join([*kept, f"{value} AS v"]), "\nOFFSET 0" if stages.scope.depth else "")
    columns, ranges = [], ""
    for position, index in enumerate(query.indices):
        columns.append(f"{names.get(index, f'r{position}.range')} AS c{position}")
        if index not in names:
            ranges += f", range({index.extent}) AS r{position}"
    stages.add(", ".join([*columns, "v"]), f"{ranges}\nWHERE v <> {constant(fill)}")
    return stages.sql()
