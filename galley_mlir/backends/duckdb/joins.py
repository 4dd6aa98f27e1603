"""The SQL of the two queries of `ir.joins`, which cost their keys and not every pair of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from galley_mlir.backends.duckdb.rows import Rows
from galley_mlir.backends.duckdb.scope import SqlScope, with_steps
from galley_mlir.backends.duckdb.support import Join
from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.backends.duckdb.translate import Translation
from galley_mlir.backends.duckdb.values import ValueWriter
from galley_mlir.ir.expr import Expr, Index, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.queries.joins import FirstMatchQuery, TableQuery, as_first_match, as_table


def translate_join(query: LogicalQuery, tables: Mapping[str, SqlTable]) -> Translation | None:
    """The SQL of a table or of first matches. None for any other query."""
    if any(index.extent == 0 for index in (*query.indices, *query.reduced)):
        return None
    if table := as_table(query):
        return _table(query, table, tables)
    if first := as_first_match(query):
        return _first_matches(query, first, tables)
    return None


def _table(query: LogicalQuery, found: TableQuery, tables: Mapping[str, SqlTable]) -> Translation:
    """Each key that is a value of the counter becomes a coordinate. NaN is beyond them all."""
    keys, (counter, offset) = found
    fill, end = tables[keys.name].fill, offset + counter.extent
    lists_fills = offset <= fill.item() < end
    listing = _listing([keys], keys.indices, tables, Join(() if lists_fills else (keys,)))
    key = "k0::DOUBLE" if keys.dtype.kind == "f" else "k0::HUGEINT"
    whole = " AND k0 = floor(k0)" * (keys.dtype.kind == "f")
    places = {index: f"c{k}" for k, index in enumerate(keys.indices)}
    places[counter] = f"k0::BIGINT - ({offset})"
    columns = ", ".join(f"{places[index]} AS c{k}" for k, index in enumerate(query.indices))
    last = f"SELECT {columns}, true AS v\nFROM keys\nWHERE {key} >= {offset} AND {key} < {end}"
    least_rows = math.prod(tables[keys.name].shape) * lists_fills
    return Translation(with_steps({"keys": listing}, last + whole), np.False_, least_rows)


def _first_matches(
    query: LogicalQuery, found: FirstMatchQuery, tables: Mapping[str, SqlTable]
) -> Translation:
    """The listed keys are grouped before the join, so that a large group is met only once."""
    names = [f"k{number}" for number in range(len(found.listed))]
    place = "c0"
    for k, index in enumerate(query.reduced[1:], 1):
        place = f"({place}) * {index.extent} + c{k}"
    # To DuckDB, NaN equals NaN.
    floats = (name for name, key in zip(names, found.listed, strict=True) if key.dtype.kind == "f")
    numbers = " AND ".join(f"NOT isnan({name})" for name in floats) or "true"
    keys = ", ".join(names)
    columns = ", ".join(f"c{k}" for k in range(len(query.indices)))
    matches = " AND ".join(f"sought.{name} = firsts.{name}" for name in names)
    steps = {
        "sought": _listing(found.sought, query.indices, tables, Join()),
        "listed": _listing(found.listed, query.reduced, tables, Join()),
        "firsts": f"SELECT {keys}, min({place}) + {found.start} AS place\nFROM listed\n"
        f"WHERE {numbers}\nGROUP BY {keys}",
        "codes": f"SELECT {columns}, coalesce(place, {found.missing})::BIGINT AS v\n"
        f"FROM sought LEFT JOIN firsts ON {matches}",
    }
    sql = with_steps(steps, "SELECT * FROM codes WHERE v <> 0")
    return Translation(sql, query.dtype.type(0), math.prod(query.shape))


def _listing(
    keys: Sequence[Expr], indices: Sequence[Index], tables: Mapping[str, SqlTable], points: Join
) -> str:
    """A row for each of the points, with its coordinates `c0`, ... and its keys `k0`, ..."""
    rows, scope = Rows(tables), SqlScope()
    rows.visit(points, indices)
    for access in dict.fromkeys(access for key in keys for access in accesses(key)):
        if access not in rows.joined:
            rows.look_up(access)
    writer = ValueWriter(dict[Expr, str](rows.values.items()), scope)
    columns = [f"{rows.coordinates[index]} AS c{k}" for k, index in enumerate(indices)]
    values = [f"{scope.enclose(writer.write(key))} AS k{k}" for k, key in enumerate(keys)]
    return rows.select([*columns, *values])
