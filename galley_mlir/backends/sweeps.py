"""Takes apart a query whose body is a sweep."""

from __future__ import annotations

from galley_mlir.ir.expr import Aggregate, Index, Sweep
from galley_mlir.ir.logical import LogicalQuery


def producer_of(query: LogicalQuery) -> LogicalQuery:
    """The query that would store what a sweep reads."""
    assert isinstance(query.body, Sweep)
    x = query.body.args[0]
    indices = tuple(index for index in unswept_indices(query) if index in x.free)
    parts = (x.op, x.indices, x.body) if isinstance(x, Aggregate) else (None, (), x)
    return LogicalQuery(f"{query.name}#swept", indices, *parts)


def unswept_indices(query: LogicalQuery) -> tuple[Index, ...]:
    """The indices of a sweep's query, with the swept one as it is before the sweep."""
    sweep = query.body
    assert isinstance(sweep, Sweep)
    return tuple(sweep.index if index == sweep.into else index for index in query.indices)
