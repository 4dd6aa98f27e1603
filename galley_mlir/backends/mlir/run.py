"""Runs a prepared plan's queries in order, and frees each intermediate after its last use."""

from __future__ import annotations

from weakref import WeakValueDictionary

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.plan import PreparedPlan
from galley_mlir.backends.mlir.run_query import Computed, Tensors, run_query
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.backends.mlir.slicing.stream import run_in_batches
from galley_mlir.errors import MemoryLimitError
from galley_mlir.runtime.progress import PROGRESS


def run_plan(plan: PreparedPlan, tensors: Tensors, context: Context) -> None:
    """Add the plan's outputs to `tensors`. From a query that does not fit, it goes on in slices."""
    computed: Computed | None = WeakValueDictionary() if plan.may_repeat else None
    progress = PROGRESS.get()
    batched: tuple[str, ...] = ()
    for entry in plan.entries:
        name, failure = entry.prepared.name, None
        if entry.chains and name not in batched and not plan.too_large:
            batched = run_in_batches(entry.chains, tensors, context)
        if name not in batched:
            try:
                if name not in plan.too_large:
                    tensors[name] = run_query(
                        entry.prepared, tensors, context, computed, plan, entry.frees
                    )
            except MemoryLimitError as error:
                failure = error.with_traceback(None)
            if name not in tensors:
                return SlicedRun(plan, tensors, context).finish(name, failure)
        for dead in entry.frees:
            tensors.pop(dead, None)
        if progress is not None:
            progress.finish_query()
