"""Splits the plan of a stage in a loop into the queries that run once, and those of each pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.queries.redo import is_redo
from galley_mlir.logical.analysis.repeats import with_invariant_queries
from galley_mlir.logical.analysis.terms import redirect


def hoist(plan: LogicalPlan, stage: Stage) -> tuple[LogicalPlan | None, LogicalPlan]:
    """The queries that read only invariants, if there are any, and the rest.

    What passes from one to the other gets a name that no other stage's plan has. The rest keeps
    the plan's cost, which has a pass's share of the first.
    """
    reads = {query.name: {x.name for x in accesses(query.body)} for query in plan.queries}
    # The loop frees these in each pass, whatever the optimizer has found out about them.
    staying = set(stage.outputs) - with_invariant_queries(stage.invariants, stage.queries)
    while True:
        same = set(stage.invariants)
        for query in plan.queries:
            if reads[query.name] <= same and query.name not in staying:
                same.add(query.name)
        needed = {x for name in reads.keys() - same for x in reads[name]}.union(plan.outputs)
        # A redo query has a meaning only within the plan that reads it.
        parted = {x.name for x in plan.queries if is_redo(x) and x.name in same & needed}
        if not parted:
            break
        staying |= parted
    if same.isdisjoint(reads):
        return None, plan
    handed = [x for x in plan.queries if x.name in same and x.name in needed]
    moved = {
        x.name: (stage.outputs[0] + x.name, range(len(x.indices)))
        for x in handed
        if x.name.startswith("$") and x.name not in plan.outputs
    }

    def renamed(query: LogicalQuery) -> LogicalQuery:
        name = moved[query.name][0] if query.name in moved else query.name
        return replace(query, name=name, body=redirect(query.body, moved))

    once = tuple(renamed(query) for query in plan.queries if query.name in same)
    each = tuple(renamed(query) for query in plan.queries if query.name not in same)
    return (
        LogicalPlan(once, tuple(renamed(query).name for query in handed)),
        LogicalPlan(each, tuple(name for name in plan.outputs if name not in same), plan.cost),
    )


def inputs_of(plan: LogicalPlan) -> tuple[str, ...]:
    own = {query.name for query in plan.queries}
    read = (x.name for query in plan.queries for x in accesses(query.body))
    return tuple(dict.fromkeys(name for name in read if name not in own))


def sequel_in_loop(later: Stage, stage: Stage, once: LogicalPlan | None) -> Stage:
    """The rest of a stage that was cut, with what it may know of the loop."""
    same = stage.invariants.union(once.outputs if once else ()).intersection(later.inputs)
    return replace(later, invariants=same, passes=stage.passes, blind=stage.blind)


def context_of_pass(
    each: LogicalPlan, stage: Stage, inputs: Mapping[str, Any], context: Context, is_cut: bool
) -> Context:
    """How to prepare what runs in each pass: blind, if it makes only vectors from dense state."""
    are_dense = all(inputs[x].format.is_dense for x in inputs.keys() - stage.invariants)
    blind = stage.blind and are_dense and all(len(x.indices) < 2 for x in each.queries)
    return replace(context, blind=blind, spent=frozenset(() if is_cut else stage.frees))
