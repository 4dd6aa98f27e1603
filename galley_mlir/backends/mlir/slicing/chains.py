"""Finds runs of queries that can pass their results on a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from galley_mlir.ir.expr import Index, IndexValue, accesses, walk
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery


class Chain(NamedTuple):
    """Consecutive queries that share an index. Nothing later reads any result but the last."""

    queries: tuple[LogicalQuery, ...]
    indices: tuple[Index, ...]
    """Each query's name for the shared index. Only the last query may reduce it."""


def chains_from(plan: LogicalPlan, start: int) -> Iterator[Chain]:
    """The longest chain along each index of a query's result."""
    for index in plan.queries[start].indices:
        chain = _longest(plan, start, index)
        if chain is not None:
            yield chain


def _longest(plan: LogicalPlan, start: int, index: Index) -> Chain | None:
    indices: list[Index] = []
    dimensions: dict[str, int] = {}
    longest = None
    for stop, query in enumerate(plan.queries[start:], start + 1):
        if dimensions:
            found = accesses(query.body)
            shared = {x.indices[dimensions[x.name]] for x in found if x.name in dimensions}
            if len(shared) != 1:
                break
            (index,) = shared
        if IndexValue(index) in walk(query.body):
            break
        indices.append(index)
        read_later = {x.name for later in plan.queries[stop:] for x in accesses(later.body)}
        if dimensions and read_later.isdisjoint(dimensions):
            longest = Chain(plan.queries[start:stop], tuple(indices))
        if query.name in plan.outputs or index not in query.indices:
            break
        dimensions[query.name] = query.indices.index(index)
    return longest
