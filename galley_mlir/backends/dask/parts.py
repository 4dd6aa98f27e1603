"""The logical queries that workers run: one part of a cut query, and a merge of partial results."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from galley_mlir.ir import build, windows
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, IndexValue, Map, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD
from galley_mlir.storage.held.block import Window


class Part(NamedTuple):
    """A query over one window of a larger query's indices, and the inputs that it needs."""

    query: LogicalQuery
    operands: dict[str, tuple[str, Window]]
    """For each name in the part's query: a tensor of the whole query, and its window."""
    offsets: dict[str, int]
    """The start of each cut index that is used as a value. As inputs, they let parts share code."""


def part_of(query: LogicalQuery, window: windows.Window) -> Part:
    """The query with each index of the window running over its span only."""
    names: dict[tuple[str, Window], str] = {}
    offsets: dict[str, int] = {}

    def with_offset(node: Expr) -> Expr:
        if not isinstance(node, IndexValue) or node.index not in window:
            return node
        offsets[name := f"{node.index.name}#start"] = window[node.index].start
        return build.apply(ADD, node, Access(name, (), INDEX_DTYPE))

    def part_name(access: Access) -> str:
        if access.name in offsets:
            return access.name
        operand = (access.name, windows.spans(access.indices, window))
        return names.setdefault(operand, f"{access.name}#{len(names)}")

    shifted = replace(query, body=rewrite(query.body, with_offset))
    at_origin = {index: range(len(span)) for index, span in window.items()}
    own = windows.restrict(shifted, at_origin, part_name)
    return Part(own, {name: operand for operand, name in names.items()}, offsets)


def merge_of(part: LogicalQuery) -> tuple[LogicalQuery, tuple[str, ...]]:
    """The query that combines two partial results of an aggregate, and its names for them."""
    assert part.op is not None
    names = (f"{part.name}#left", f"{part.name}#right")
    both = tuple(Access(name, part.indices, part.dtype) for name in names)
    return LogicalQuery(part.name, part.indices, None, (), Map(part.op, both, part.dtype)), names
