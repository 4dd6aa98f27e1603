"""Compiles the kernels of a plan's next queries while a run waits for one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.plan import (
    PreparedPlan,
)
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.jit import compiler
from galley_mlir.storage.storage import Storage

_MOST_QUERIES = 12


def compile_ahead(
    first: PhysicalQuery,
    plan: PreparedPlan | None,
    tensors: Mapping[str, Storage],
    context: Context,
) -> None:
    """Unless the `first` kernel is at hand, start on it and on those expected to follow."""
    if not plan or plan.foreseen >= len(plan.entries):
        return
    if first.blas or compiler.is_at_hand(first.kernel):
        return
    compiler.start_compiling(first.kernel)
    queries, outputs = plan.logical.queries, plan.logical.outputs
    done = max((n + 1 for n, query in enumerate(queries) if query.name in tensors), default=0)
    if done < plan.foreseen:
        return
    plan.foreseen = done + _MOST_QUERIES
    with timed("planning_seconds"):
        context = replace(context, spent=plan.spent)
        expected = forecast(queries[done:], outputs, tensors, context, _MOST_QUERIES)
    for record in expected.records:
        if isinstance(record.query, PhysicalQuery) and not record.query.blas:
            compiler.start_compiling(record.query.kernel)
