"""Common sub-expressions among physical queries (paper §5.4).

A kernel's form is already canonical, so equal work is an equal form over equal arguments. Equal
transpositions need nothing here: a tensor keeps each layout that was asked of it.
"""

from __future__ import annotations

from galley_mlir.ir.physical import PhysicalQuery


class Computation:
    """A key that is equal for queries that give the same tensor, whatever the names in them."""

    def __init__(self, query: PhysicalQuery) -> None:
        self._parts = (
            tuple(source[:2] for source in query.sources),
            tuple(index.extent for index in query.loops),
            tuple(value.tobytes() for value in query.constants),
            query.format,
            query.form,
        )
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self._parts == other._parts
