"""The order in which a query joins its tables.

DuckDB has no statistics on arrays that it scans in place, and its own search takes long over the
twenty or more tables that one logical query may join. So the order is fixed here.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.ir.expr import Access, Index

# To tune these, time the rows on our DuckDB backend in `scripts/bench subgraphs`.
_MOST_STARTS = 8  # first tables from which to search
_SMALL_TABLE = 100_000  # rows that are cheap to hash, where the other side's are only estimated
_ESTIMATE_MARGIN = 10  # a larger table streams if it has this many times those estimated rows


class JoinStep(NamedTuple):
    """Joins one table to the rows so far, after cutting it down by vectors on its new indices."""

    access: Access
    vectors: tuple[Access, ...]
    streams: bool
    """Whether the table streams past a hash table of the rows so far, or the other way round."""


class _JoinPrefix(NamedTuple):
    """The start of an order, with estimates for its join. `cost` sums the rows after each step."""

    steps: tuple[JoinStep, ...]
    waiting: tuple[Access, ...]
    rows: float
    distinct: Mapping[Index, float]
    cost: float


def join_order(accesses: Sequence[Access], tables: Mapping[str, SqlTable]) -> tuple[JoinStep, ...]:
    """The cheapest of some greedy orders, in which the table that leaves fewest rows comes next."""
    empty = _JoinPrefix((), tuple(accesses), 1.0, {}, 0.0)
    starts = sorted(_successors(empty, tables), key=lambda state: state.rows)[:_MOST_STARTS]
    finished = []
    for state in starts:
        while state.waiting:
            state = min(_successors(state, tables), key=lambda following: following.rows)
        finished.append(state)
    return min(finished, key=lambda state: state.cost, default=empty).steps


def _successors(state: _JoinPrefix, tables: Mapping[str, SqlTable]) -> list[_JoinPrefix]:
    """The ways to join one more table. One with no new index goes first, a cross product last."""
    known = state.distinct.keys()
    if filters := [access for access in state.waiting if access.free <= known]:
        return [_join(state, min(filters, key=lambda a: tables[a.name].density), tables)]
    connected = [access for access in state.waiting if not access.free.isdisjoint(known)]
    wide = [access for access in state.waiting if len(access.indices) > 1]
    return [_join(state, access, tables) for access in connected or wide or state.waiting]


def _join(state: _JoinPrefix, access: Access, tables: Mapping[str, SqlTable]) -> _JoinPrefix:
    """Join a table, taking columns as independent and the smaller key set as within the larger."""
    new = access.free.difference(state.distinct)
    rest = [other for other in state.waiting if other is not access]
    vectors = tuple(other for other in rest if len(other.indices) == 1 and other.free <= new)
    rows, distinct = state.rows, dict(state.distinct)
    for joined in (access, *vectors):
        table = tables[joined.name]
        rows *= table.rows
        for index, count in zip(joined.indices, table.distinct, strict=True):
            if index in distinct:
                rows /= max(distinct[index], count, 1)
            distinct[index] = min(distinct.get(index, math.inf), count)
    own = tables[access.name].rows
    is_known = len(state.steps) == 1 and not state.steps[0].vectors
    streams = own > (state.rows if is_known else max(_SMALL_TABLE, _ESTIMATE_MARGIN * state.rows))
    steps = (*state.steps, JoinStep(access, vectors, streams))
    waiting = tuple(other for other in rest if other not in vectors)
    return _JoinPrefix(steps, waiting, rows, distinct, state.cost + rows)
