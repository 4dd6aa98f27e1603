"""Restricts a logical query to ranges of its indices."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD

Window: TypeAlias = Mapping[Index, range]
"""An index that is not listed keeps its whole extent."""


def spans(indices: tuple[Index, ...], window: Window) -> tuple[range, ...]:
    return tuple(window.get(index, range(index.extent)) for index in indices)


def restrict(
    query: LogicalQuery, window: Window, part_name: Callable[[Access], str]
) -> LogicalQuery:
    """The query over the window, whose corner becomes the origin.

    Each access reads the tensor `part_name(access)`, which must hold its own part of the window.
    """

    def shrink(indices: tuple[Index, ...]) -> tuple[Index, ...]:
        return tuple(
            Index(i.name, len(span))
            for i, span in zip(indices, spans(indices, window), strict=True)
        )

    def move(node: Expr) -> Expr:
        match node:
            case Access(_, indices, dtype):
                return Access(part_name(node), shrink(indices), dtype)
            case IndexValue(index) if index in window:
                return apply(ADD, IndexValue(*shrink((index,))), window[index].start)
        return node

    body = rewrite(query.body, move)
    return LogicalQuery(query.name, shrink(query.indices), query.op, shrink(query.reduced), body)
