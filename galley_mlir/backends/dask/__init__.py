"""Beyond one machine: each logical query is cut into parts, which Dask's workers run as kernels."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from galley_mlir.backends import mlir
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.errors import MemoryLimitError
from galley_mlir.extras import require_extra
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.runtime.memory import Budget
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.storage import Storage

__all__ = ["check", "describe", "execute"]

_USABLE_SHARE = 0.7
"""Of a worker's memory. A part that needs more raises, before Dask kills the worker for it."""


def check(program: InputProgram) -> None:
    """Every program runs, if Dask is there. The other modules of this package import it."""
    require_extra("dask", "backend='dask'")


def execute(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> dict[str, Storage]:
    from galley_mlir.backends.dask.cluster import current_client, resources_of
    from galley_mlir.backends.dask.executor import Execution

    client = current_client()
    resources = resources_of(client)
    usable = int(_USABLE_SHARE * resources.worker_memory)
    limit = min(context.memory_limit or usable, usable)
    # Dask gives each core a task of its own. A user's estimator need not pickle, so it stays here.
    options = Options(1, limit, passes=context.options.passes)
    run_query = partial(_run_on_worker, options, limit == usable)
    return Execution(client, resources, context, run_query).run(plan, tensors)


def describe(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> list[tuple[LogicalQuery, str]]:
    """The expected cuts. A run knows the true size of each intermediate, so its own may differ."""
    from galley_mlir.backends.dask.cluster import current_client, resources_of
    from galley_mlir.backends.dask.executor import forecast

    cuts = forecast(plan, tensors, context, resources_of(current_client()))
    return [(query, f"{query}\n  {cut or 'cut once its operands exist'}") for query, cut in cuts]


def _run_on_worker(
    options: Options,
    limit_is_workers: bool,
    query: LogicalQuery,
    tensors: dict[str, Storage],
    loop_order: tuple[str, ...],
) -> Storage:
    estimator, budget = resolve_estimator(options.estimator), Budget(options.memory_limit)
    context = Context(options, estimator, budget, loop_order=loop_order)
    try:
        return mlir.execute(LogicalPlan((query,), (query.name,)), tensors, context)[query.name]
    except MemoryLimitError as error:
        if not limit_is_workers:
            raise
        raise MemoryLimitError(
            f"{error} Here the limit is {_USABLE_SHARE:.0%} of a Dask worker's memory_limit."
        ) from None
