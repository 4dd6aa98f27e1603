"""Plans a program's statements, and chooses by cost which definitions to store."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from galley_mlir.ir.expr import Access, Expr, accesses
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.redo import Method
from galley_mlir.logical.accuracy.hazards import Hazards
from galley_mlir.logical.analysis.laws import Laws, Stance
from galley_mlir.logical.analysis.values import Values
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.rules.defer_lookups import Lookups, defer_lookups
from galley_mlir.logical.rules.inline_definitions import fitting, inline
from galley_mlir.logical.rules.normalize import normalize
from galley_mlir.logical.rules.rename_apart import rename_apart
from galley_mlir.logical.rules.widen_casts import widen_casts
from galley_mlir.logical.search.catalog import Catalog
from galley_mlir.logical.search.planner import Effort, Planner

_GAIN = 0.95
"""Much of a statement may cost the same either way, so a small share is gain enough."""

_WORTH_A_SCAN = 3 * QUERY
"""A smaller saving does not repay reading the inputs' values, and tying the plan to them."""

_WORTH_A_TRIAL = 10 * QUERY
_MOST_TRIALS = 24


class Planned(NamedTuple):
    """A statement, the pointwise query over drafts that finishes it, and that query's cost."""

    source: Query
    query: LogicalQuery
    cost: float


class StatementPlanner:
    def __init__(
        self,
        queries: Sequence[Query],
        catalog: Catalog,
        effort: Effort,
        distribute: bool,
        bounds_of_tensor: Callable[[str], Bounds],
        lookups: Lookups,
        methods: tuple[Method, ...],
    ) -> None:
        self._methods = methods
        self._lookups = lookups
        self._queries = {query.name: query for query in queries}
        self._catalog = catalog
        self._effort = effort
        self._distribute = distribute
        self._values = Values(bounds_of_tensor, self._definition_of)

    def plan_program(self, outputs: Collection[str]) -> list[Planned]:
        """Start with every definition stored, then inline those whose readers gain by it."""
        plans = {name: self._plan(query) for name, query in self._queries.items()}
        readers = _readers(plans.values())
        by_cost = sorted(readers, key=lambda name: -self._cost([plans[name], *readers[name]]))
        tried = by_cost[:_MOST_TRIALS]
        # The definitions may also pay off only together, as when each is read twice by the next.
        groups = [[name] for name in tried] + [list(plans)] * (1 < len(readers) <= _MOST_TRIALS)
        for group in groups:
            self._inline_if_cheaper(plans, [name for name in group if name in plans], outputs)
        return list(plans.values())

    def _inline_if_cheaper(
        self, plans: dict[str, Planned], names: Sequence[str], outputs: Collection[str]
    ) -> None:
        changed: dict[str, Query] = {}
        for plan in plans.values():
            reads = {access.name for access in accesses(plan.source.expr)}
            definitions = {n: changed.get(n, plans[n].source) for n in names if n in reads}
            if not definitions:
                continue
            if len(fitting(plan.source, definitions)) < len(definitions):
                return
            changed[plan.source.name] = inline(plan.source, definitions)
        dropped = [name for name in names if name not in outputs]
        involved = dict.fromkeys([*names, *changed])
        before = self._cost([plans[name] for name in involved])
        if not changed or before < _WORTH_A_TRIAL:
            return
        after = {
            name: self._plan(changed[name]) if name in changed else plans[name]
            for name in involved
            if name not in dropped
        }
        if self._cost(after.values()) < _GAIN * before:
            plans.update(after)
            for name in dropped:
                del plans[name]

    def _plan(self, query: Query) -> Planned:
        doubt = Laws(self._values, Stance.DOUBT)
        best = self._plan_under(query, doubt)
        if doubt.wanted:
            hope = Laws(self._values, Stance.HOPE)
            other = self._plan_under(query, hope)
            limit = _GAIN * self._cost([best]) - (_WORTH_A_SCAN if hope.conditions else 0)
            if self._cost([other]) < limit and not all(holds() for holds in hope.conditions):
                other = self._plan_under(query, Laws(self._values, Stance.CHECK))
            if self._cost([other]) < limit:
                best = other
        result = Access(query.name, query.indices, query.expr.dtype)
        self._catalog.record(result, self._catalog.price(best.query)[1])
        return best

    def _plan_under(self, query: Query, laws: Laws) -> Planned:
        expr = rename_apart(normalize(widen_casts(query.expr, laws)), {}, query.indices)
        planner = Planner(self._catalog, laws, self._effort, self._distribute)
        hazards = Hazards(self._catalog, laws)
        body = planner.plan_sum(hazards.protect(expr, self._methods), self._distribute)
        deferred = defer_lookups(expr, self._catalog, self._lookups)
        if deferred is not expr:
            late = planner.plan_sum(hazards.protect(deferred, self._methods), self._distribute)
            body = planner.cheaper(body, late)
        cost = self._catalog.cost_of_storing(body, query.indices)
        return Planned(query, LogicalQuery(query.name, query.indices, None, (), body), cost)

    def _cost(self, plans: Collection[Planned]) -> float:
        drafts = self._catalog.cost_of_drafts(plan.query.body for plan in plans)
        return drafts + sum(plan.cost for plan in plans)

    def _definition_of(self, name: str) -> Expr | None:
        if name in self._catalog.drafts:
            return self._catalog.drafts[name].query.expr
        return self._queries[name].expr if name in self._queries else None


def _readers(plans: Iterable[Planned]) -> dict[str, list[Planned]]:
    """For each statement that others read, those others."""
    readers: dict[str, list[Planned]] = {}
    for plan in plans:
        for name in dict.fromkeys(access.name for access in accesses(plan.source.expr)):
            if name in readers:
                readers[name].append(plan)
        readers[plan.source.name] = []
    return {name: found for name, found in readers.items() if found}
