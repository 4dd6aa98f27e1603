"""What a Dask worker does with its part of a query: it runs it on the MLIR back end."""

from __future__ import annotations

from collections.abc import Sequence

from galley_mlir.backends import mlir
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.runtime.memory import Budget
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.held.block import Block

USABLE_SHARE = 0.7
"""The share of a worker's memory that a part may use. Beyond it the part raises, before Dask kills
the worker."""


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
    context = Context(options, estimator, budget, loop_order=loop_order)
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
