"""Splits the plan of a stage in a loop into the queries that run once, and those of each pass."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from galley_mlir.ir.expr import Access, Expr, accesses, rewrite
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.redo import is_redo


def hoist(plan: LogicalPlan, invariants: Collection[str]) -> tuple[LogicalPlan | None, LogicalPlan]:
    """The queries that read only invariants, if there are any, and the rest.

    What passes from one to the other gets a name that no other stage's plan has.
    """
    reads = {query.name: {x.name for x in accesses(query.body)} for query in plan.queries}
    staying: set[str] = set()
    while True:
        same = set(invariants)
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
    handed = [name for name in reads if name in same and name in needed]
    names = {x: plan.outputs[0] + x for x in handed if x.startswith("$")}

    def rename(node: Expr) -> Expr:
        is_handed = isinstance(node, Access) and node.name in names
        return replace(node, name=names[node.name]) if is_handed else node

    def renamed(query: LogicalQuery) -> LogicalQuery:
        name = names.get(query.name, query.name)
        return replace(query, name=name, body=rewrite(query.body, rename))

    once = tuple(renamed(query) for query in plan.queries if query.name in same)
    each = tuple(renamed(query) for query in plan.queries if query.name not in same)
    return (
        LogicalPlan(once, tuple(names.get(name, name) for name in handed)),
        LogicalPlan(each, tuple(name for name in plan.outputs if name not in same)),
    )


def inputs_of(plan: LogicalPlan) -> tuple[str, ...]:
    own = {query.name for query in plan.queries}
    read = (x.name for query in plan.queries for x in accesses(query.body))
    return tuple(dict.fromkeys(name for name in read if name not in own))
