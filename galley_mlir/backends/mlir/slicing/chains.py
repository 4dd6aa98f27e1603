"""Finds runs of queries that can pass their results on a few rows at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Access, Aggregate, Index, IndexValue, Sweep, accesses, walk
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.queries.windows import divisible_indices

LARGE_BYTES = 2**26
"""An intermediate of up to this many bytes is stored whole, and starts no chain."""


class Batching(NamedTuple):
    """How a chain is cut."""

    width: int = 0
    """The rows in a batch, or 0 if the queries are better run whole."""
    in_turn: bool = False
    """Whether all threads work on one batch at a time, and not each on its own."""


@dataclass(frozen=True, eq=False)
class Chain:
    """Consecutive queries that share an index. Nothing later reads any result but the last.

    The sweep of an aggregate is a chain even alone, since its producer may have to be stored.
    """

    queries: tuple[LogicalQuery, ...]
    indices: tuple[Index, ...]
    """Each query's name for the shared index. Only the last query may reduce it."""
    inputs: tuple[str, ...]
    cut: dict[tuple[str, int], str]
    """For each input and dimension that has the shared index, the name of its batch."""
    positional: tuple[int, ...]
    """The queries that use the shared index as a number, and so are planned for each batch."""
    batchings: BoundedCache[Any, Batching] = field(default_factory=lambda: BoundedCache(16))
    """By the inputs' traits."""

    @property
    def sweeps(self) -> bool:
        return any(isinstance(query.body, Sweep) for query in self.queries)


def chains_from(plan: LogicalPlan, start: int) -> tuple[Chain, ...]:
    """The longest chain along each index of a query's result, if that result may be large."""
    first = plan.queries[start]
    if math.prod(first.shape) * first.dtype.itemsize <= LARGE_BYTES:
        return ()
    return tuple(filter(None, (_longest(plan, start, index) for index in first.indices)))


def _longest(plan: LogicalPlan, start: int, index: Index) -> Chain | None:
    indices: list[Index] = []
    dimensions: dict[str, int] = {}  # where each result so far has the shared index
    reads: list[tuple[Access, Index]] = []  # of the inputs, each with its query's shared index
    positional: tuple[int, ...] = ()
    longest = None
    for stop, query in enumerate(plan.queries[start:], start + 1):
        found = accesses(query.body)
        if dimensions:
            shared = {x.indices[dimensions[x.name]] for x in found if x.name in dimensions}
            if len(shared) != 1:
                break
            (index,) = shared
        if index not in divisible_indices(query):
            break
        if IndexValue(index) in walk(query.body):
            positional += (len(indices),)
        indices.append(index)
        reads += [(access, index) for access in found if access.name not in dimensions]
        read_later = {x.name for later in plan.queries[stop:] for x in accesses(later.body)}
        if (dimensions or _sweeps_aggregate(query)) and read_later.isdisjoint(dimensions):
            inputs = tuple(dict.fromkeys(access.name for access, _ in reads))
            cut = [(x.name, x.indices.index(own)) for x, own in reads if own in x.indices]
            batches = {(name, at): f"{name}$rows{at or ''}" for name, at in cut}
            chain = Chain(plan.queries[start:stop], tuple(indices), inputs, batches, positional)
            # Planning each batch pays only where a sweep drops nearly all that would be stored.
            longest = chain if chain.sweeps or not positional else longest
        if query.name in plan.outputs or index not in query.indices:
            break
        dimensions[query.name] = query.indices.index(index)
    return longest


def _sweeps_aggregate(query: LogicalQuery) -> bool:
    return isinstance(query.body, Sweep) and isinstance(query.body.args[0], Aggregate)
