"""The FROM clause of a query: a row for each point to visit, with every operand's value there."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from galley_mlir.backends.duckdb.join_order import join_order
from galley_mlir.backends.duckdb.operators import comparison_symbol
from galley_mlir.backends.duckdb.support import Join
from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.backends.duckdb.types import constant
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, Literal


@dataclass
class Rows:
    """A FROM clause in the making, and the SQL of each index and operand in it."""

    tables: Mapping[str, SqlTable]
    source: str = ""
    aliases: Iterator[str] = field(default_factory=lambda: map("a{}".format, itertools.count()))
    filters: list[str] = field(default_factory=list)
    coordinates: dict[Index, str] = field(default_factory=dict)
    values: dict[Access, str] = field(default_factory=dict)
    joined: set[Access] = field(default_factory=set)
    """The operands that have a row at every point, and so never hold their fill."""

    def select(self, columns: Sequence[str]) -> str:
        where = f"\nWHERE {' AND '.join(self.filters)}" if self.filters else ""
        return f"SELECT {', '.join(columns)}\nFROM {self.source}{where}"

    def visit(self, join: Join, indices: Sequence[Index]) -> None:
        """Add the points of one join. An index that no table lists runs over its range."""
        for access, vectors, streams in join_order(join.tables, self.tables):
            part = Rows(self.tables, aliases=self.aliases, values=self.values)
            for operand in (access, *vectors):
                table = self.tables[operand.name]
                self.values[operand] = table.values(part._add(table.name, operand.indices))
            source = f"({' '.join(part.source.split())})" if vectors else part.source
            self._attach(source, part.coordinates, "JOIN", streams)
        self.joined.update(join.tables)
        for index in indices:
            if index not in self.coordinates:
                self._add(f"range({index.extent})", [index], columns="(c0)")
        for comparison in join.comparisons:
            left, right = map(self._position, comparison.args)
            self.filters.append(f"{left} {comparison_symbol(comparison.op)} {right}")

    def visit_union(self, joins: Sequence[Join], indices: Sequence[Index]) -> None:
        """Add the points of several joins, each point once."""
        selects = []
        for join in joins:
            rows = Rows(self.tables)
            rows.visit(join, indices)
            columns = [f"{rows.coordinates[index]} AS c{k}" for k, index in enumerate(indices)]
            selects.append("  " + rows.select(columns).replace("\n", " "))
        union = "\n  UNION ALL\n".join(selects)
        self._add(f"(SELECT DISTINCT * FROM (\n{union}\n))", indices)

    def look_up(self, access: Access) -> None:
        """Left-join an operand that may have no row at a point, and then holds its fill."""
        table = self.tables[access.name]
        fill = constant(table.fill)
        if not access.indices:
            self.values[access] = table.scalar()
            return
        alias = self._add(table.name, access.indices, kind="LEFT JOIN")
        self.values[access] = (
            f"(CASE WHEN {alias}.c0 IS NULL THEN {fill} ELSE {table.values(alias)} END)"
            if table.null_is_nan
            else f"coalesce({alias}.v, {fill})"
        )

    def _add(
        self, source: str, indices: Sequence[Index], kind: str = "JOIN", columns: str = ""
    ) -> str:
        alias = next(self.aliases)
        coordinates = {index: f"{alias}.c{position}" for position, index in enumerate(indices)}
        self._attach(f"{source} AS {alias}{columns}", coordinates, kind)
        return alias

    def _attach(
        self, source: str, coordinates: Mapping[Index, str], kind: str, streams: bool = False
    ) -> None:
        """Join `source`: on the left if it `streams`, since DuckDB hashes the right side."""
        shared = [index for index in coordinates if index in self.coordinates]
        matches = " AND ".join(f"{coordinates[i]} = {self.coordinates[i]}" for i in shared)
        self.coordinates = {**coordinates, **self.coordinates}
        if not self.source:
            self.source = source
            return
        left, right = (source, self.source) if streams else (self.source, source)
        if streams and "\n" in right:
            right = f"({right})"
        clause = f"{kind} {right} ON {matches}" if shared else f"CROSS JOIN {right}"
        self.source = f"{left}\n{clause}"

    def _position(self, expr: Expr) -> str:
        assert isinstance(expr, IndexValue | Literal)
        return constant(expr.value) if isinstance(expr, Literal) else self.coordinates[expr.index]
