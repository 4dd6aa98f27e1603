"""Plans a pass that works on changes.

A pass has two plans. The first finds sparse changes and alters nothing, so that the pass can still
be given up. The second puts them into the dense state, in place.
"""

from __future__ import annotations

from dataclasses import dataclass

from galley_mlir.ir.expr import (
    Access,
    Expr,
    Map,
    accesses,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operators import (
    BOOL,
)
from galley_mlir.logical.changes.classify import assignment, events
from galley_mlir.logical.changes.flow import Flow, Update
from galley_mlir.logical.changes.formulas import (
    FALSE,
    TRUE,
    both,
    either,
    flattened,
    negated,
    neutral,
    only_where,
    replaced,
    unequal,
)
from galley_mlir.logical.changes.offers import check_steady, offering, take_in
from galley_mlir.logical.changes.totals import follow_total
from galley_mlir.logical.changes.writer import (
    Change,
    Rescan,
    Route,
    Writer,
    pointwise,
)


@dataclass(frozen=True)
class PassPlans:
    """One pass on changes."""

    find: LogicalPlan
    commit: LogicalPlan
    carries: tuple[tuple[str, str], ...]
    """Pairs of a name at the end of the pass and at the start of the next."""
    sparse: tuple[Access, ...]
    """The results that are best stored sparse."""
    pushed: tuple[Access, ...]
    """Those of them whose entries each cost a row, and for which there is no pull."""
    kept: tuple[Query, ...]
    """The tensors that it keeps up beside the carried ones, as they are computed at first."""


def plan_pass(flow: Flow, scan: Rescan = Rescan.NONE, route: Route = Route.PUSH) -> PassPlans:
    """The plans of a pass. Whatever its scan and its route, it hands on what a push needs."""
    pushing = _PassWriter(flow)
    plans = pushing.write_pass()
    if scan is Rescan.NONE and route is Route.PUSH:
        return plans
    writer = _PassWriter(flow, scan, route)
    writer.remembered = pushing.remembered
    for name in pushing.changes:
        writer.change(name)
    return writer.write_pass()


def plan_entry(flow: Flow, *, from_scalars: bool) -> PassPlans:
    """The plan that finds the first changes to push: how each `d` differs from `d$before`."""
    writer = _PassWriter(flow)
    for update in offering(flow):
        old = update.old
        before = Access(f"{old.name}$before", () if from_scalars else old.indices, old.dtype)
        if update.absorbs:
            rest = neutral(update.absorbs[0].op, old.dtype)
            flags = unequal(old, rest if old.dtype == BOOL else before)
            if old.dtype == BOOL and not from_scalars:
                flags = unequal(old, before)
            mask = writer.add(f"{old.name}$moved", old.indices, flags)
            body = only_where(mask, negated(rest) if old.dtype == BOOL else old, rest)
            if body == mask:
                body = writer.queries.pop().body
            change = Change(writer.add(f"{old.name}$last", old.indices, body), rest, old)
        else:
            change = writer.difference(f"{old.name}$last", old.indices, before, old, TRUE)
        writer.outputs.append(change.entries.name)
        check_steady(writer, update, change.mask, before, old)
    return writer.plans([], [])


class _PassWriter(Writer):
    def __init__(self, flow: Flow, scan: Rescan = Rescan.NONE, route: Route = Route.PUSH) -> None:
        super().__init__(flow, scan, route)
        self.outputs: list[str] = []

    def write_pass(self) -> PassPlans:
        flow, assignments = self.flow, []
        self.remembered |= {f"{x.old.name}$last": x.old.name for x in offering(flow)}
        tensors = [update for update in flow.updates.values() if update.indices]
        for update in tensors:
            if (body := self._assigned(update)) is None:
                self.change(update.old.name)
            else:
                assignments.append(pointwise(update.new.name, update.indices, body))
        scalars = [Query(x.new.name, (), x.formula) for x in flow.updates.values() if not x.indices]
        for query in (*scalars, *flow.exits.values()):
            self.outputs.append(self.add(query.name, (), self.value(query.expr)).name)
        carries = [(query.name, query.name.removesuffix("$next")) for query in scalars]
        while len(carries) - len(scalars) < len(self.remembered):  # a change may need others
            name, source = list(self.remembered.items())[len(carries) - len(scalars)]
            if isinstance(source, str):
                now = self.change(source).entries.name
            else:
                now = self.add(f"{name}$next", (), self.value(source)).name
            self.outputs.append(now)
            carries.append((now, name))
        # Assignments read old values, which the others then give up to be written over.
        done = {query.name for query in self.commits}
        commits = [query for query in assignments if query.name not in done] + self.commits
        carries += [(query.name, query.name.removesuffix("$next")) for query in commits]
        return self.plans(commits, carries)

    def plans(self, commits: list[LogicalQuery], carries: list[tuple[str, str]]) -> PassPlans:
        for name, flags in self.tests.items():
            if flags:
                self.outputs.append(self.add(name, (), either(flags)).name)
        needed = {x.name for query in commits for x in accesses(query.body)}
        needed.update(self.outputs, (x.name for x in self.pushed))
        outputs = tuple(query.name for query in self.queries if query.name in needed)
        live: list[LogicalQuery] = []
        for query in reversed(self.queries):
            if query.name in needed:
                live.insert(0, query)
                needed.update(x.name for x in accesses(query.body))
        return PassPlans(
            LogicalPlan(tuple(live), outputs),
            LogicalPlan(tuple(commits), tuple(query.name for query in commits)),
            tuple(carries),
            tuple(Access(x.name, x.indices, x.dtype) for x in live if x.indices),
            tuple(dict.fromkeys(self.pushed)),
            tuple(self.kept),
        )

    def change(self, name: str) -> Change:
        if name not in self.changes:
            if name in self.flow.lists:
                listed = self.flow.lists[name]
                last = Access(f"{name}$last", listed.indices, BOOL)
                self.remembered[last.name] = name
                body = both(self.candidates(listed.expr, [last]), self.value(listed.expr))
                entries = self.add(name, listed.indices, body)
                self.changes[name] = Change(entries, FALSE, entries)
            elif name in self.flow.totals:
                self.changes[name] = follow_total(self, self.flow.totals[name])
            else:
                self.changes[name] = self._update(self.flow.updates[name])
        return self.changes[name]

    def _assigned(self, update: Update) -> Expr | None:
        """An assignment that can be made with no look at the old value, in one query."""
        found, resting = assignment(update), events(update.formula, update.old, self.flow)
        if found is None or not resting or any(update.old in accesses(x) for x in found):
            return None
        mask, condition = self.at_events(resting, found[0])
        return only_where(both(mask, condition), self.value(found[1]), update.old)

    def _update(self, update: Update) -> Change:
        old, formula, name = update.old, update.formula, f"{update.old.name}$change"
        if update.absorbs:
            change = take_in(self, update)
        else:
            if (resting := events(formula, old, self.flow)) is not None:
                mask, new = self.at_events(resting, formula)
            else:
                mask = self.candidates(formula, but=old if _settles(update) else None)
                new = self.value(formula)
            change = self.difference(name, old.indices, old, new, mask)
        self.commits.append(pointwise(update.new.name, old.indices, change.new))
        check_steady(self, update, change.mask, old, replaced(change.new, dict(change.implied)))
        return change


def _settles(update: Update) -> bool:
    """Whether a second go of an update changes nothing, as with `alive & (degree >= k)`."""
    formula = update.formula
    if not (isinstance(formula, Map) and formula.op.idempotent and formula.op.associative):
        return False
    return all(
        x == update.old or update.old not in accesses(x) for x in flattened(formula.op, formula)
    )
