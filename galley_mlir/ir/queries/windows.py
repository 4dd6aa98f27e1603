"""Restricts a logical query to ranges of its indices."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, Sweep, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD

Window: TypeAlias = Mapping[Index, range]
"""A range for each of some indices. An index that is not listed keeps its whole extent."""


def divisible_indices(query: LogicalQuery) -> tuple[Index, ...]:
    """The indices along which a query may be cut. A sweep needs each of its fibers whole."""
    if isinstance(query.body, Sweep):
        return tuple(index for index in query.indices if index != query.body.into)
    return query.indices + query.reduced


def spans(indices: tuple[Index, ...], window: Window) -> tuple[range, ...]:
    return tuple(window.get(index, range(index.extent)) for index in indices)


def restrict(
    query: LogicalQuery, window: Window, part_name: Callable[[Access], str]
) -> LogicalQuery:
    """The query over just the window, with each index counted from the start of its range.

    Each access reads the tensor `part_name(access)`, which must hold its own part of the window.
    The window may have only `divisible_indices`.

    >>> query = example("y[i] = sum[j](A[i,j] * (j < i))").query
    >>> part = restrict(query, {query.indices[0]: range(200, 300)}, lambda x: f"{x.name}_part")
    >>> show(part, part.shape)
    y[i] = sum[j](A_part[i,j] * float64(j < i + 200))
    (100,)
    """

    def shrink(indices: tuple[Index, ...]) -> tuple[Index, ...]:
        return tuple(Index(i.name, len(window[i])) if i in window else i for i in indices)

    def move(node: Expr) -> Expr:
        match node:
            case Access(_, indices, dtype):
                return Access(part_name(node), shrink(indices), dtype)
            case IndexValue(index) if index in window:
                return apply(ADD, IndexValue(*shrink((index,))), window[index].start)
        return node

    body = rewrite(query.body, move)
    return LogicalQuery(query.name, shrink(query.indices), query.op, shrink(query.reduced), body)
