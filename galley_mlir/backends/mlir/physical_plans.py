"""Takes one logical query through the physical optimizer, on real or on expected operands."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from galley_mlir import target
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.backends.mlir.routines import find_routine
from galley_mlir.backends.routine import Routine
from galley_mlir.cache import BoundedCache
from galley_mlir.errors import BackendError
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.properties.bounds import bounds_of_dtype
from galley_mlir.ir.properties.facts import Facts
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.planner import plan_query
from galley_mlir.physical.rewrites.pipeline import Rewritten, Specialized, Split, rewrite_query
from galley_mlir.physical.rewrites.specialize import Nest
from galley_mlir.physical.rewrites.sweeps import settle_sweep
from galley_mlir.physical.schedule.long_sums import drifts, with_wide_result
from galley_mlir.physical.verify import verify
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.kept.entry import KeptPlans
from galley_mlir.runtime.memory import UNCHECKED_BYTES
from galley_mlir.runtime.traits import blind_traits, measures_for
from galley_mlir.storage.memory import available_memory

_STOCK_ENTRY_BYTES = 64
"""Upstream's buffers double as they grow, and it cannot be told to stop."""

_REWRITTEN: BoundedCache[Any, Rewritten] = BoundedCache(512)
"""The latest rewrites that rest on no fact. A query is tried in several kernels before it runs."""

_SCHEDULED: BoundedCache[Any, tuple[PhysicalQuery, Any]] = BoundedCache(4096)
"""The cache of the search for a schedule. The key is a query's name and nest, its operands' traits
and the goal. So a forecast and a run share a schedule, and new constants need no new one."""


def goal_for(query: LogicalQuery, is_output: bool, context: Context) -> Goal:
    """What this call asks of a plan. Free memory is rounded down, so that plans can be shared."""
    limit: float = context.options.memory_limit or math.inf
    if limit == math.inf and math.prod(query.shape) * query.dtype.itemsize > UNCHECKED_BYTES:
        limit = 2 ** math.floor(math.log2(max(available_memory(), 1)))
    tuned = context.options.passes == "tuned"
    format, loop_order = context.formats.get(query.name), context.loop_order
    goal = Goal(context.estimator, tuned, is_output, format, limit, target.host(), loop_order)
    return goal._replace(blind=True) if context.blind else goal


def read_alike(query: LogicalQuery) -> tuple[str, ...]:
    """The operands that could be read at another's positions."""
    reads = dict.fromkeys(x for x in accesses(query.body) if len(x.indices) > 1)
    counts = Counter(x.indices for x in reads)
    alike = (x.name for x in reads if counts[x.indices] > 1)
    return () if isinstance(query.body, Sweep) else tuple(dict.fromkeys(alike))


def plan_physically(
    query: LogicalQuery,
    operands: Mapping[str, Any],
    goal: Goal,
    assuming: Mapping[str, Scalar] | None = None,
) -> tuple[Conditions, PhysicalQuery | Folded | Routine | Split]:
    """One kernel, a constant, a routine or simpler queries, and the conditions for that choice.

    `assuming` has values to use for some of the scalar operands.
    """
    measures = measures_for(query, goal.blind)
    traits = {name: measures.get(name, blind_traits)(x) for name, x in operands.items()}
    conditions = Conditions(traits)
    if routine := find_routine(query, operands):
        return conditions, routine
    fills = {
        name: x.fill if x.shape or isinstance(x, Expected) else x.values[0]
        for name, x in operands.items()
    }
    fills.update(assuming or {})
    rewritten = _rewritten(query, operands, fills, goal, conditions)
    if not isinstance(rewritten, Specialized):
        return conditions, rewritten
    scheduled = _scheduled(query.name, rewritten.nest, traits, operands, goal)
    physical = settle_sweep(query, replace(scheduled, constants=rewritten.constants))
    if isinstance(physical, Split):
        return conditions, physical
    if drifts(physical, traits, partial(conditions.ask_short_rows, operands)):
        return conditions, Split(with_wide_result(query))
    return conditions, physical


def _rewritten(
    query: LogicalQuery,
    operands: Operands,
    fills: Mapping[str, Scalar],
    goal: Goal,
    conditions: Conditions,
) -> Rewritten:
    traits = conditions.traits
    scalars = [fills[x.name].tobytes() for x in accesses(query.body) if not x.indices]
    # Only bounds on `d` let `d[i] + W[i,j]` skip unstored entries. A change has its own mask.
    is_change = goal.format is not None and not goal.format.is_dense
    sparse = (x for x in traits.values() if not x.format.is_dense)
    has_pattern = any(x.persistent or len(x.shape) > 1 for x in sparse)
    loops = {*query.indices, *query.reduced}
    is_spanned = any(
        traits[x.name].format.is_dense and x.free == loops for x in accesses(query.body)
    )
    is_blind = goal.blind and (is_change or is_spanned or not has_pattern)
    key = (query, *traits.items(), id(goal.estimator), goal.tuned, goal.twins, is_blind, *scalars)
    if (known := _REWRITTEN.get(key)) is not None:
        return known
    facts = conditions.about_values(operands)
    if is_blind:
        facts = Facts(lambda name: bounds_of_dtype(traits[name].dtype))
    rewritten = rewrite_query(query, traits, fills, facts, tuned=goal.tuned, twins=goal.twins)
    conditions.drop_implied()
    return rewritten if conditions.has_facts else _REWRITTEN.keep(key, rewritten)


def _scheduled(
    name: str, nest: Nest, traits: Mapping[str, Traits], operands: Operands, goal: Goal
) -> PhysicalQuery:
    given = (name, nest, tuple(traits[use.name] for use in nest.uses), goal[1:])
    key: tuple[Any, ...] = (given, id(goal.estimator))
    expected = tuple(use.name for use in nest.uses if isinstance(operands[use.name], Expected))
    known = _SCHEDULED.get(key) or (_SCHEDULED.get((key, expected)) if expected else None)
    if known is None:
        kept = KeptPlans(given, goal.estimator, {x.name: operands[x.name] for x in nest.uses})
        if found := kept.find(partial(_check, nest)):
            query = found[0]
        else:
            query = _search(name, nest, traits, kept.readings.summaries(), goal)
            kept.keep(query, {})
        if any(tensor in expected for tensor, _ in kept.readings.taken):
            key = (key, expected)  # a run must not follow a schedule that rests on estimates
        # The estimator is kept so that no other object takes its identity.
        known = _SCHEDULED.keep(key, (query, goal.estimator))
    return known[0]


def _search(
    name: str, nest: Nest, traits: Mapping[str, Traits], operands: Mapping[str, Summary], goal: Goal
) -> PhysicalQuery:
    COUNTERS.physical_plans += 1
    query = plan_query(name, nest, traits, operands, goal)
    is_unbounded = not goal.tuned and not query.form.result.is_dense
    if is_unbounded and query.entries * _STOCK_ENTRY_BYTES > goal.memory:
        return plan_query(name, nest, traits, operands, goal._replace(tuned=True))
    return query


def _check(nest: Nest, query: PhysicalQuery) -> None:
    """Raise unless a schedule from disk has a sound kernel, which loops over the nest's tensors."""
    verify(query.form)
    if query.over_values:
        verify(query.over_values)
    reads = [query.access(number) for number in range(len(query.form.operands))]
    wanted = [(use.name, tuple(nest.indices[k] for k in use.indices)) for use in nest.uses]
    if [(x.name, x.indices) for x in reads] != wanted or query.indices != nest.indices[: nest.rank]:
        raise BackendError("A kept schedule is for another query.")
