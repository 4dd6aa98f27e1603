"""Takes one logical query through the physical optimizer, on real or on expected operands."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from galley_mlir.backends.expected import Expected
from galley_mlir.backends.mlir.physical_plans import physical_query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.physical.planner import Goal
from galley_mlir.physical.rewrites.pipeline import Specialized, Split, rewrite_query
from galley_mlir.physical.schedule.long_sums import drifts, with_wide_result
from galley_mlir.runtime.traits import Conditions, traits_of


def plan_physically(
    query: LogicalQuery,
    operands: Mapping[str, Any],
    goal: Goal,
    assuming: Mapping[str, Scalar] | None = None,
) -> tuple[Conditions, PhysicalQuery | Folded | Split]:
    """One kernel, a constant or simpler queries, with the conditions on which that choice rests.

    `assuming` has values to use for some of the scalar operands.
    """
    traits = {name: traits_of(x) for name, x in operands.items()}
    conditions = Conditions(traits)
    fills = {
        name: x.fill if x.shape or isinstance(x, Expected) else x.values[0]
        for name, x in operands.items()
    }
    fills.update(assuming or {})
    bounds_of = partial(conditions.ask_bounds, operands)
    rewritten = rewrite_query(query, traits, fills, bounds_of, tuned=goal.tuned)
    if not isinstance(rewritten, Specialized):
        return conditions, rewritten
    physical = physical_query(query.name, rewritten, traits, operands, goal)
    if drifts(physical, traits, partial(conditions.ask_short_rows, operands)):
        return conditions, Split(with_wide_result(query))
    return conditions, physical
