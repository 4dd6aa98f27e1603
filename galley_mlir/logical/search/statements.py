"""Plans a program's statements, and chooses by cost which definitions to store."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from galley_mlir.ir.expr import Access, Expr, Sweep
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws, Policy
from galley_mlir.logical.analysis.terms import names_read, queries_of
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.pipeline import FORM_RULES, STATEMENT_ALTERNATIVES, STATEMENT_RULES
from galley_mlir.logical.rules.inline_definitions import inlinable, inline
from galley_mlir.logical.search.planner import Effort, ExpressionPlanner
from galley_mlir.logical.verify import verify
from galley_mlir.rules import apply_rules

_GAIN = 0.95
"""The share of the cost that a change must get below. Much of a statement is the same anyway."""

_GAIN_IN_A_LOOP = 0.5
"""That share for a plan that relies on values which change, so that each pass has to test them."""

_WORTH_A_SCAN = 3 * QUERY
"""The least saving, in ns, that repays reading the inputs' values and tying the plan to them."""

_WORTH_A_TRIAL = 10 * QUERY
"""The least cost, in ns, of statements that are worth planning again with a definition inlined."""

_MOST_TRIALS = 24
"""The most definitions that are tried inlined, the costliest first."""


class PlannedStatement(NamedTuple):
    """A statement, the pointwise query over drafts that finishes it, and that query's cost."""

    source: Query
    query: LogicalQuery
    cost: float


class _Offer(NamedTuple):
    """A statement's plan without conditions, and any that would cost less than `limit` with."""

    safe: PlannedStatement
    hoped: PlannedStatement | None
    laws: Laws
    """Holds the conditions."""
    limit: float


@dataclass
class StatementPlanner:
    context: RuleContext
    effort: Effort
    derivatives: Collection[str] = ()
    """The statements that are part of one."""

    def plan(self, program: InputProgram) -> list[LogicalQuery]:
        """Start with every definition stored, then inline those whose readers gain by it."""
        plans = {query.name: self._plan(query) for query in queries_of(program)}
        readers: dict[str, list[PlannedStatement]] = {name: [] for name in plans}
        for plan in plans.values():
            for name in readers.keys() & names_read(plan.source.expr):
                readers[name].append(plan)
        shared = [name for name in plans if readers[name]]
        shared.sort(key=lambda name: -self._cost([plans[name], *readers[name]]))
        for name in shared[:_MOST_TRIALS]:
            self._inline_if_cheaper(plans, [name], program.outputs)
        if 1 < len(shared) <= _MOST_TRIALS:
            # Definitions may pay off only together, as when each is read twice by the next.
            names = [name for name in plans if not self._is_at_hand(plans[name], program.outputs)]
            self._inline_if_cheaper(plans, names, program.outputs)
        return [plan.query for plan in plans.values()]

    def _is_at_hand(self, plan: PlannedStatement, outputs: Collection[str]) -> bool:
        """Whether it is a vector that is stored anyway, or in a loop at next to no cost."""
        query = plan.source
        is_stored = query.name in outputs or self.context.catalog.is_invariant(query.expr)
        return len(query.indices) < 2 and is_stored

    def _inline_if_cheaper(
        self, plans: dict[str, PlannedStatement], names: Sequence[str], outputs: Collection[str]
    ) -> None:
        changed: dict[str, Query] = {}
        for plan in plans.values():
            reads = set(names_read(plan.source.expr))
            definitions = {n: changed.get(n, plans[n].source) for n in names if n in reads}
            if not definitions:
                continue
            if len(inlinable(plan.source, definitions)) < len(definitions):
                return
            changed[plan.source.name] = inline(plan.source, definitions)
        dropped = [name for name in names if name not in outputs]
        involved = dict.fromkeys([*names, *changed])
        before = self._cost([plans[name] for name in involved])
        if not changed or before < _WORTH_A_TRIAL:
            return
        kept = [name for name in involved if name not in dropped]
        after = {name: plans[name] for name in kept if name not in changed}
        offers: dict[str, _Offer] = {}
        for name in (x for x in kept if x in changed):
            offers[name] = offer = self._offer(changed[name])
            after[name] = offer.hoped or offer.safe
            if self._cost(after.values()) >= _GAIN * before:
                return  # before any value is read, so that the plan relies on none for this
        after |= {name: self._settle(offer) for name, offer in offers.items()}
        if self._cost(after.values()) < _GAIN * before:
            plans.update(after)
            for name in dropped:
                del plans[name]

    def _plan(self, query: Query) -> PlannedStatement:
        """Plan a statement under each policy that may gain, as `analysis.laws` describes."""
        catalog, best = self.context.catalog, self._settle(self._offer(query))
        result = Access(query.name, query.indices, query.expr.dtype)
        catalog.record(result, catalog.price(best.query)[1])
        return best

    def _offer(self, query: Query) -> _Offer:
        refusing = Laws(self.context.laws.values, Policy.REFUSE, query.name in self.derivatives)
        safe = self._plan_under(query, refusing)
        if not refusing.has_refused:
            return _Offer(safe, None, refusing, 0.0)
        assuming = refusing.under(Policy.ASSUME)
        hoped = self._plan_under(query, assuming)
        scans = assuming.conditions and self.context.catalog.repeats is None  # a loop scans once
        limit = _GAIN * self._cost([safe]) - (_WORTH_A_SCAN if scans else 0)
        return _Offer(safe, hoped if self._cost([hoped]) < limit else None, assuming, limit)

    def _settle(self, offer: _Offer) -> PlannedStatement:
        safe, hoped, laws, limit = offer
        sound = hoped and self._made_sound(safe.source, hoped, laws)
        return sound if sound and self._cost([sound]) < limit else safe

    def _made_sound(self, query: Query, plan: PlannedStatement, laws: Laws) -> PlannedStatement:
        """A plan that was made on the assumptions of `laws`, or the next best whose own hold."""
        if all(map(laws.at_a_glance, laws.conditions)):
            return plan
        effort = self.effort.order_steps, self.effort.distributions
        unscanned = self._plan_under(query, laws.under(Policy.GLANCE))
        gain = _GAIN if self.context.catalog.repeats is None else _GAIN_IN_A_LOOP
        if gain * self._cost([unscanned]) - _WORTH_A_SCAN <= self._cost([plan]):
            return unscanned
        self.effort.order_steps, self.effort.distributions = effort
        if all(holds() for holds in laws.conditions):
            return plan
        return self._plan_under(query, laws.under(Policy.CHECK))

    def _plan_under(self, query: Query, laws: Laws) -> PlannedStatement:
        context, catalog = self.context._replace(laws=laws), self.context.catalog
        planner = ExpressionPlanner(context, self.effort)
        stage = f"logical statement ({laws.policy.name})"

        def search(form: Query) -> Expr:
            form = apply_rules(stage, FORM_RULES, form, context, verify=verify)
            return planner.plan(form.expr, self.effort.may_distribute)

        statement, sweep = query, query.expr
        if isinstance(sweep, Sweep):  # the rules see what is swept
            indices = tuple(sweep.index if x == sweep.into else x for x in query.indices)
            statement = Query(query.name, indices, sweep.args[0])
        statement = apply_rules(stage, STATEMENT_RULES, statement, context, verify=verify)
        body = search(statement)
        for rule in STATEMENT_ALTERNATIVES:
            for form in rule(statement, context):
                body = catalog.cheaper(body, search(form))
        if isinstance(sweep, Sweep):
            body = planner.sweep(sweep, body)
        last = LogicalQuery(query.name, query.indices, None, (), body)
        return PlannedStatement(query, last, catalog.cost_of_storing(body, query.indices))

    def _cost(self, plans: Collection[PlannedStatement]) -> float:
        drafts = self.context.catalog.cost_of_drafts(plan.query.body for plan in plans)
        return drafts + sum(plan.cost for plan in plans)
