"""What the optimizer knows of the loop around a stage, so that it prices work over all passes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from galley_mlir.ir.input import Query, names_read
from galley_mlir.ir.properties.summary import Summary

_LEAST_ROOM = 2**28
_ROOM_BY_INPUTS = 4
"""With no memory limit, a kept result may take those bytes, or so many times the inputs' bytes."""

_KEPT_SHARE = 0.25
"""The share of a memory limit that a kept result may take."""


class Repeats(NamedTuple):
    """A stage runs in each of `passes`, and its `invariants` are the same in all of them.

    A query that reads only those runs once, and its result is kept. So a pass pays a share of it.
    """

    invariants: frozenset[str]
    passes: int
    blind: bool = False
    """Whether the dense inputs that change count as full, so that one plan suits all passes."""
    memory_limit: int | None = None

    def has_room(self, size: float, inputs: Iterable[Summary]) -> bool:
        """Whether the costs may count on keeping a result whose values take so many bytes."""
        if self.memory_limit is not None:
            return size <= _KEPT_SHARE * self.memory_limit
        given = (x.nnz * x.dtype.itemsize for x in inputs)
        return size <= _LEAST_ROOM or size <= _ROOM_BY_INPUTS * sum(given)

    def through(self, queries: Iterable[Query]) -> Repeats:
        return self._replace(invariants=with_invariant_queries(self.invariants, queries))


def with_invariant_queries(invariants: Iterable[str], queries: Iterable[Query]) -> frozenset[str]:
    """The invariants, and the names of the queries that follow from them alone."""
    same = set(invariants)
    for query in queries:
        if same.issuperset(names_read(query)):
            same.add(query.name)
    return frozenset(same)
