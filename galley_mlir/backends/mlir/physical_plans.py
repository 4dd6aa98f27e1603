"""Asks the physical optimizer for plans that suit this call and this CPU, and caches them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from galley_mlir import target
from galley_mlir.backends.context import Context
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.planner import plan_query
from galley_mlir.physical.rewrites.pipeline import Specialized
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.memory import UNCHECKED_BYTES
from galley_mlir.storage.memory import available_memory

_STOCK_ENTRY_BYTES = 64
"""Upstream's buffers double as they grow, and it cannot be told to stop."""

_physical_plans: BoundedCache[Any, tuple[PhysicalQuery, Any]] = BoundedCache(4096)


def goal_for(query: LogicalQuery, is_output: bool, context: Context) -> Goal:
    """What this call asks of a plan. Free memory is rounded down, so that plans can be shared."""
    limit: float = context.options.memory_limit or math.inf
    if limit == math.inf and math.prod(query.shape) * query.dtype.itemsize > UNCHECKED_BYTES:
        limit = 2 ** math.floor(math.log2(max(available_memory(), 1)))
    tuned = context.options.passes == "tuned"
    format = context.formats.get(query.name)
    return Goal(
        context.estimator, tuned, is_output, format, limit, target.host(), context.loop_order
    )


def physical_query(
    name: str,
    specialized: Specialized,
    traits: Mapping[str, Traits],
    summaries: Mapping[str, Summary],
    goal: Goal,
) -> PhysicalQuery:
    """Plan a query, or find it in the cache. Those that differ only in constants share a plan."""
    nest, constants = specialized
    key = (name, nest, tuple(traits[use.name] for use in nest.uses), id(goal.estimator), goal[1:])
    known = _physical_plans.get(key)
    if known is None:
        COUNTERS.physical_plans += 1
        query = plan_query(name, nest, traits, summaries, goal)
        is_unbounded = not goal.tuned and not query.form.result.is_dense
        if is_unbounded and query.entries * _STOCK_ENTRY_BYTES > goal.memory:
            query = plan_query(name, nest, traits, summaries, goal._replace(tuned=True))
        # The estimator is kept so that no other object takes its identity.
        known = _physical_plans.keep(key, (query, goal.estimator))
    return replace(known[0], constants=constants)
