"""Scans, top-k and sorts as window functions over the rows of what produces their input.

Unstored entries take part without being listed. They lie in *gaps* between the rows of a fiber,
and a gap is written out only as far as the result needs it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from galley_mlir.backends.duckdb.aggregates import aggregate_result, running_total
from galley_mlir.backends.duckdb.operators import operator_sql
from galley_mlir.backends.duckdb.scope import SqlScope, with_steps
from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.backends.duckdb.translate import Translation, constant_result, translate
from galley_mlir.backends.duckdb.types import constant
from galley_mlir.backends.sweeps import producer_of
from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.expr import Access, Expr, Literal, Sweep
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.verbs import Keep, Scan, Sort

_PIECE = 1024
"""A long run of places is written out in pieces of this length, since a list does not spill."""


def translate_sweep(
    query: LogicalQuery,
    tables: Mapping[str, SqlTable],
    bounds_of: Callable[[Expr], Bounds],
    may_raise: bool,
) -> Translation:
    """The SQL of a query whose body is a sweep. Its input is a part of that, and is not stored."""
    sweep = query.body
    assert isinstance(sweep, Sweep)
    if 0 in query.shape:
        return constant_result(query, query.dtype.type(0))
    indices = (*(index for index in query.indices if index != sweep.into), sweep.index)
    produced = translate(replace(producer_of(query), indices=indices), tables, bounds_of, may_raise)
    fibers = _Fibers(query, sweep, produced)
    match sweep.verb, sweep.args[1:]:
        case Scan(op, at_entries), ():
            return fibers.scan(op, at_entries and bool(produced.fill == 0))
        case Keep(largest), (k, Literal(elsewhere)):
            fibers.rank(largest, _scalar(k, tables), not same_value(produced.fill, elsewhere))
            return fibers.result("place", "v", elsewhere)
        case Sort(descending, positions), ():
            fibers.rank(descending, sweep.into.extent, positions)
            if positions:
                return fibers.result("standing", "place", query.dtype.type(0))
            return fibers.result("standing", "v", produced.fill)
    raise AssertionError(f"{sweep.verb} has the wrong arguments")


def _scalar(expr: Expr, tables: Mapping[str, SqlTable]) -> int | str:
    """An integer's value, or its SQL where no run has computed it."""
    if isinstance(expr, Literal):
        return int(expr.value)
    assert isinstance(expr, Access)
    table = tables[expr.name]
    return table.scalar() if table.value is None else int(table.value)


class _Fibers:
    """Selects that each read earlier ones. A row has its fiber's coordinates and a `place`."""

    def __init__(self, query: LogicalQuery, sweep: Sweep, produced: Translation) -> None:
        self.query, self.sweep, self.fill = query, sweep, produced.fill
        self.extent = sweep.index.extent
        self.extents = {f"f{k}": i.extent for k, i in enumerate(query.indices) if i != sweep.into}
        self.partition = f"PARTITION BY {', '.join(self.extents)}" if self.extents else ""
        self.along = f"({self.partition} ORDER BY place ROWS UNBOUNDED PRECEDING)"
        self.steps = {"produced": produced.sql}
        self.last = "produced"
        self.least_rows = produced.least_rows
        names = ", ".join([*self.extents, "place", "v"])
        self._add("entries", f"SELECT * REPLACE (place::BIGINT AS place) FROM produced p({names})")

    def rank(self, descending: bool, count: int | str, with_fills: bool) -> None:
        """Add the first `count` places of each fiber in order, each with its `standing` from 0."""
        fill, order = constant(self.fill), "DESC" if descending else "ASC"
        beats = f"v {'>' if descending else '<'} {fill}"
        if isinstance(count, int):
            count = min(max(count, 0), self.extent)
            self.least_rows = max(self.least_rows, with_fills * count * self._count_fibers())
        among_rows = f"row_number() OVER ({self.partition} ORDER BY v {order}, place) - 1"
        unstored = f"{self.extent} - count(*) OVER ({self.partition})"
        standing = f"{among_rows} + CASE WHEN {beats} THEN 0 ELSE {unstored} END AS standing"
        first = self._select(f"place, v, {standing}", f"entries\nQUALIFY standing < {count}")
        if not with_fills:
            self._add("ranked", first)
            return
        # The fills follow the rows that beat them, in the order of their places.
        ahead = f"count(*) FILTER ({beats}) OVER ({self.partition})"
        self._add_gaps(True, f"{ahead} - row_number() OVER {self.along} + 1 AS shift")
        self._write_out("start", f"least(stop, {count}::HUGEINT - shift)::BIGINT", "shift")
        fills = self._select(f"place, {fill}, place + shift", self.last)
        self._add("ranked", f"{first}\nUNION ALL\n{fills}")

    def scan(self, op: Operator, at_entries: bool) -> Translation:
        """If more fills do not change a total that has met one, a gap is scanned as one row."""
        fill, dtype = constant(self.fill), self.query.dtype
        settles = same_value(fold(op, [self.fill, self.fill], dtype), self.fill)
        self._add_gaps(not settles)
        if settles:
            fills = self._select(f"start, stop, {fill}", "gaps\nWHERE start < stop")
        else:
            self._write_out("start", "stop")
            fills = self._select(f"place, place + 1, {fill}", self.last)
            self.least_rows = math.prod(self.query.shape)
        stored = self._select("place, place + 1 AS stop, v", "entries")
        self._add("runs", f"{stored}\nUNION ALL\n{fills}")
        self._accumulate(op)
        if not settles:
            return self.result("place", "v", dtype.type(0))
        if at_entries:
            self._add("single", f"SELECT * FROM {self.last} WHERE stop = place + 1")
            return self.result("place", "v", self.fill)
        self._add("differing", f"SELECT * FROM {self.last} WHERE v <> {fill}")
        counting = with_steps(self.steps, "SELECT coalesce(sum(stop - place), 0) FROM differing")
        self._write_out("place", "stop", "v")
        return self.result("place", "v", self.fill)._replace(counting=counting)

    def result(self, position: str, value: str, fill: Scalar) -> Translation:
        """The whole SQL. Of the last select, `position` runs along the swept index."""
        columns = [
            f"{position if index == self.sweep.into else f'f{k}'} AS c{k}"
            for k, index in enumerate(self.query.indices)
        ]
        last = f"SELECT {', '.join(columns)}, {value} AS v\nFROM {self.last}"
        sql = with_steps(self.steps, f"{last}\nWHERE {value} <> {constant(fill)}")
        return Translation(sql, fill, self.least_rows)

    def _accumulate(self, op: Operator) -> None:
        """Replace `v` by its running total: in one window, or by doubling how far back it goes."""
        dtype, scope = self.query.dtype, SqlScope()
        if total := running_total(op, "v", dtype, self.along):
            self._add("totals", self._select(f"place, stop, {total} AS v", self.last))
            typed = scope.enclose(aggregate_result(op, "v", dtype, scope, may_raise=False))
            self._add("typed", self._select(f"place, stop, {typed} AS v", self.last))
            return
        both = scope.enclose(operator_sql(op, ["earlier", "v"], [dtype, dtype], dtype, scope))
        for bit in range((self.extent - 1).bit_length()):
            paired = f"SELECT *, lag(v, {1 << bit}) OVER {self.along} AS earlier FROM {self.last}"
            value = f"CASE WHEN earlier IS NULL THEN v ELSE {both} END AS v"
            self._add(f"totals{bit}", self._select(f"place, stop, {value}", f"({paired})"))

    def _add_gaps(self, in_every_fiber: bool, *more: str) -> None:
        """Add the gap from `start` to `stop` before each row, and that at the end of a fiber."""
        ranges = [f"range({extent}) AS r{name}({name})" for name, extent in self.extents.items()]
        end = f"{self.extent}::BIGINT, NULL"
        if in_every_fiber:
            ends = self._select(end, ", ".join(ranges) or "range(1)")
        else:
            ends = self._select(end, "entries").replace("SELECT", "SELECT DISTINCT", 1)
        start = f"lag(place + 1, 1, 0) OVER {self.along} AS start"
        source = f"(SELECT * FROM entries\nUNION ALL\n{ends})"
        self._add("gaps", self._select(", ".join([start, "place AS stop", *more]), source))

    def _write_out(self, start: str, stop: str, *kept: str) -> None:
        """Add a row for each `place` from `start` to `stop`."""
        pieces = [f"unnest(range({start}, {stop}, {_PIECE})) AS piece", f"{stop} AS bound", *kept]
        self._add("pieces", self._select(", ".join(pieces), f"{self.last}\nWHERE {start} < {stop}"))
        places = f"unnest(range(piece, piece + least({_PIECE}, bound - piece))) AS place"
        self._add("places", self._select(", ".join([places, *kept]), "pieces"))

    def _count_fibers(self) -> int:
        return math.prod(self.extents.values())

    def _select(self, columns: str, source: str) -> str:
        return f"SELECT {', '.join([*self.extents, columns])}\nFROM {source}"

    def _add(self, name: str, select: str) -> None:
        self.steps[name], self.last = select, name
