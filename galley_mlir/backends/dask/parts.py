"""One part of a cut query, and how a Dask worker runs it on the MLIR back end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from galley_mlir.backends import mlir
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir import build
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, Sweep, rewrite
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.queries import windows
from galley_mlir.ir.queries.joins import as_first_match, as_table
from galley_mlir.runtime.memory import Budget
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.held.block import Block, Window

USABLE_SHARE = 0.7
"""The share of a worker's memory that a part may use. Beyond it the part raises, before Dask kills
the worker."""


class Part(NamedTuple):
    """A query over one window of a larger query's indices, and the inputs that it needs."""

    query: LogicalQuery
    operands: dict[str, tuple[str, Window]]
    """For each name in the part's query: a tensor of the whole query, and its window."""
    offsets: dict[str, int]
    """The start of each cut index that is used as a value. As inputs, they let parts share code."""


def part_of(query: LogicalQuery, window: windows.Window) -> Part:
    """The query with each index of the window running over its span only.

    If a sweep's own index is among them, the part sweeps that span as if it were the whole fiber.
    """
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

    if as_table(query) or as_first_match(query):  # these have no code, and need literal offsets
        own = windows.restrict(query, window, part_name)
    else:
        shifted = replace(query, body=rewrite(query.body, with_offset))
        at_origin = {index: range(len(span)) for index, span in window.items()}
        own = windows.restrict(shifted, at_origin, part_name)
    if isinstance(sweep := own.body, Sweep) and sweep.index in window:
        piece = Index(sweep.index.name, len(window[sweep.index]))
        own = replace(own, body=replace(sweep, index=piece, into=piece))
    return Part(own, {name: operand for operand, name in names.items()}, offsets)


def run_part(
    *blocks: Block,
    names: Sequence[str],
    small: dict[str, Block],
    query: LogicalQuery,
    loop_order: tuple[str, ...],
    options: Options,
    limit_is_workers: bool,
) -> Block:
    """Run a query on the `blocks` of these `names`, and on `small` ones that came with the task."""
    operands = small | dict(zip(names, blocks, strict=True))
    estimator, budget = resolve_estimator(options.estimator), Budget(options.memory_limit)
    context = Context(options, estimator, budget, loop_order=loop_order, warned=["by the client"])
    prepared = mlir.BACKEND.prepare(LogicalPlan((query,), (query.name,)), context)
    tensors = {name: block.storage for name, block in operands.items()}
    try:
        mlir.BACKEND.run(prepared, tensors, context)
        return Block(tensors[query.name])
    except MemoryLimitError as error:
        if not limit_is_workers:
            raise
        raise MemoryLimitError(
            f"{error} Here the limit is {USABLE_SHARE:.0%} of a Dask worker's memory_limit."
        ) from None
