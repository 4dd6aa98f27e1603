"""The steps in which Dask runs a logical query, each a query with its cut. Most have one.

A sweep is cut along its other indices where it can be, with what produces its input still in it.
Where its fibers are cut too, the parts of a scan carry totals on, and those of a top-k keep their
own winners, among which a second step chooses.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from galley_mlir.backends.dask.cut import Cut
from galley_mlir.backends.dask.demand import bytes_of
from galley_mlir.backends.sweeps import producer_of, unswept_indices
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Literal, Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.queries.joins import as_first_match, as_table
from galley_mlir.ir.verbs import Keep, Scan, Sort

Step: TypeAlias = tuple[LogicalQuery, Cut]

_MOST_WINNERS = 1 / 64
"""A sort that keeps at most this share of a fiber is a top-k."""


def steps_of(
    query: LogicalQuery,
    tensors: Mapping[str, Summary],
    cut_of: Callable[[LogicalQuery, Collection[Index]], Cut],
    result_of: Callable[[LogicalQuery], Summary],
) -> Iterator[Step]:
    """The steps, of which the last has the query's name. Add each one's result to `tensors`.

    `cut_of` finds a cut that leaves some indices whole, and `result_of` estimates a result.
    """
    if 0 in query.shape:
        query = replace(query, op=None, reduced=(), body=Literal(query.dtype.type(0)))
    if not isinstance(sweep := query.body, Sweep):
        yield query, cut_of(query, _whole_in_join(query))
        return
    cut = None
    if isinstance(sweep.args[0], Aggregate):
        # Stored first, an aggregate may be cut along the indices that it reduces.
        producer = producer_of(query)
        operands = (bytes_of(tensors[x.name]) for x in accesses(producer.body))
        if bytes_of(result_of(producer)) > max(operands, default=0):
            cut = _if_it_fits(cut_of, query, ())
        if cut is None:
            yield producer, cut_of(producer, ())
            query = _reading(query, producer)
    elif isinstance(sweep.verb, Sort) and not _is_short(sweep):
        cut = _if_it_fits(cut_of, query, (sweep.index,))
    if isinstance(sweep.verb, Scan) and sweep.verb.at_entries:
        # A part passes on the totals at its last place, which such a scan may leave out.
        cut = _if_it_fits(cut_of, query, (sweep.index,))
        if cut is None:
            assert isinstance(query.body, Sweep)
            query = replace(query, body=replace(query.body, verb=Scan(sweep.verb.op)))
    cut = cut or cut_of(query, ())
    if sweep.index in cut.grid and not isinstance(sweep.verb, Scan) and _is_short(sweep):
        winners = _winners(query)
        yield winners, cut
        query = _reading(query, winners)
        cut = cut_of(query, (sweep.index,))
    yield query, cut


def _whole_in_join(query: LogicalQuery) -> tuple[Index, ...]:
    """The indices of a join that stay whole, so that each part is a join too and reads few keys."""
    if table := as_table(query):
        return (table.counter.along,)
    return query.reduced[1:] if as_first_match(query) else ()


def _reading(query: LogicalQuery, earlier: LogicalQuery) -> LogicalQuery:
    sweep = query.body
    assert isinstance(sweep, Sweep)
    stored = Access(earlier.name, earlier.indices, earlier.dtype)
    return replace(query, body=replace(sweep, args=(stored, *sweep.args[1:])))


def _winners(query: LogicalQuery) -> LogicalQuery:
    """The top-k that leaves the worst of all values elsewhere.

    Taken of each part, it changes no winner of the whole fiber: if fewer than k values beat the
    worst, it keeps them all, and so changes nothing.
    """
    sweep = query.body
    assert isinstance(sweep, Sweep)
    x = sweep.args[0]
    verb = Keep(sweep.verb.descending) if isinstance(sweep.verb, Sort) else sweep.verb
    k = Literal(np.int64(sweep.into.extent)) if isinstance(sweep.verb, Sort) else sweep.args[1]
    assert isinstance(verb, Keep)
    args: tuple[Expr, ...] = (x, k, Literal(verb.worst(x.dtype)))
    body = Sweep(verb, sweep.index, sweep.index, args, x.dtype)
    return LogicalQuery(f"{query.name}#winners", unswept_indices(query), None, (), body)


def _is_short(sweep: Sweep) -> bool:
    is_real = sweep.args[0].dtype.kind != "c"
    is_few = sweep.into.extent <= _MOST_WINNERS * sweep.index.extent
    return isinstance(sweep.verb, Keep) or (is_real and is_few)


def _if_it_fits(
    cut_of: Callable[[LogicalQuery, Collection[Index]], Cut],
    query: LogicalQuery,
    whole: Collection[Index],
) -> Cut | None:
    try:
        return cut_of(query, whole)
    except MemoryLimitError:
        return None
