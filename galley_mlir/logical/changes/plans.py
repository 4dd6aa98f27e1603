"""Writes the queries of a pass that works on changes.

A pass has two plans. The first finds sparse changes and alters nothing, so that the pass can still
be given up. The second puts them into the dense state, in place. Names tell a tensor's part:

    d$change   what this pass changes, with the new values or the differences
    d$last     the same of the pass before
    d$next     the value at the end of the pass
    $total1    a total, and `$total1$in0` an input of its term as that was last taken in
"""

from __future__ import annotations

import enum
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    accesses,
    ordered_indices,
    rewrite,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import (
    ADD,
    BOOL,
    EQUAL,
    MAXIMUM,
    MINIMUM,
    NOT_EQUAL,
    OPERATORS,
    OR,
    SUBTRACT,
    WHERE,
    XOR,
)
from galley_mlir.logical.changes.classify import assignment, events
from galley_mlir.logical.changes.flow import Flow, NotOnChanges, Total, Update, Upkeep, at
from galley_mlir.logical.changes.formulas import (
    FALSE,
    TRUE,
    assuming,
    both,
    either,
    flattened,
    improves,
    joined,
    negated,
    neutral,
    only_where,
    replaced,
    simplified,
    unequal,
)
from galley_mlir.logical.changes.terms import inputs_of, is_exact_sum, reach, sparse_parts, stored

BROKEN = "$broken"
"""A boolean that tells that something on which the pass relied does not hold."""
SHIFTED = "$shifted"
"""A boolean that tells that a scalar has changed, which formulas read at every entry."""


class Scan(enum.Enum):
    """The formulas that a pass evaluates at every entry, and not just where an operand changed."""

    NONE = "none"
    SCALARS = "scalars"
    """Those that read a scalar which may have changed."""
    ALL = "all"
    """As in the first pass."""


class Route(enum.Enum):
    """How an absorbing tensor is offered its terms."""

    PUSH = "push"
    """Each changed input offers its own."""
    PULL = "pull"
    """Each entry looks at all of its terms."""
    MASKED = "masked"
    """The same, but a boolean that is settled looks at none."""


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


class _Change(NamedTuple):
    """A sparse tensor that differs from `rest` wherever another changes."""

    entries: Access
    rest: Literal
    new: Expr
    """The value with the change put in."""
    implied: tuple[tuple[Expr, Expr], ...] = ()
    """Formulas, each with a simpler one that it equals wherever there is a change."""

    @property
    def mask(self) -> Expr:
        return unequal(self.entries, self.rest)


def plan_pass(flow: Flow, scan: Scan = Scan.NONE, route: Route = Route.PUSH) -> PassPlans:
    pushing = _Writer(flow)
    plans = pushing.write_pass()
    if scan is Scan.NONE and route is Route.PUSH:
        return plans
    writer = _Writer(flow, scan, route)
    writer.remembered = pushing.remembered
    for name in pushing.order:
        writer.change(name)
    return writer.write_pass()


def plan_entry(flow: Flow, *, from_scalars: bool) -> PassPlans:
    """The plan that finds the first changes to push: how each `d` differs from `d$before`."""
    writer = _Writer(flow)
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
            change = _Change(writer.add(f"{old.name}$last", old.indices, body), rest, old)
        else:
            change = writer.difference(f"{old.name}$last", old.indices, before, old, TRUE)
        writer.outputs.append(change.entries.name)
        writer.check_steady(update, change.mask, before, old)
    return writer.plans([], [])


def offering(flow: Flow) -> list[Update]:
    """The carried tensors that the terms of absorbed totals read."""
    terms = (x.term for update in flow.updates.values() for x in update.absorbs)
    names = {read.name.removesuffix("$next") for term in terms for read in flow.changing(term)}
    return [update for name, update in flow.updates.items() if name in names]


class _Writer:
    """Adds each query when another first needs it."""

    def __init__(self, flow: Flow, scan: Scan = Scan.NONE, route: Route = Route.PUSH) -> None:
        self.flow, self.scan, self.route = flow, scan, route
        self.queries: list[LogicalQuery] = []
        self.outputs: list[str] = []
        self.order: list[str] = []
        """The names whose changes have been asked for."""
        self.remembered: dict[str, Expr | str] = {}
        """For each `$last` name, the scalar formula or the name of the change that it has."""
        self._changes: dict[str, _Change] = {}
        self._commits: list[LogicalQuery] = []
        self._kept: list[Query] = []
        self._pushed: list[Access] = []
        self._tests: dict[str, list[Expr]] = {BROKEN: [], SHIFTED: []}

    def write_pass(self) -> PassPlans:
        flow, assignments = self.flow, []
        self.remembered |= {f"{x.old.name}$last": x.old.name for x in offering(flow)}
        tensors = [update for update in flow.updates.values() if update.indices]
        for update in tensors:
            if (body := self._assigned(update)) is None:
                self.change(update.old.name)
            else:
                assignments.append(_query(update.new.name, update.indices, body))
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
        done = {query.name for query in self._commits}
        commits = [query for query in assignments if query.name not in done] + self._commits
        carries += [(query.name, query.name.removesuffix("$next")) for query in commits]
        return self.plans(commits, carries)

    def plans(self, commits: list[LogicalQuery], carries: list[tuple[str, str]]) -> PassPlans:
        for name, flags in self._tests.items():
            if flags:
                self.outputs.append(self.add(name, (), either(flags)).name)
        needed = {x.name for query in commits for x in accesses(query.body)}
        needed.update(self.outputs, (x.name for x in self._pushed))
        outputs = tuple(query.name for query in self.queries if query.name in needed)
        live = []
        for query in reversed(self.queries):
            if query.name in needed:
                live.insert(0, query)
                needed.update(x.name for x in accesses(query.body))
        return PassPlans(
            LogicalPlan(tuple(live), outputs),
            LogicalPlan(tuple(commits), tuple(query.name for query in commits)),
            tuple(carries),
            tuple(Access(x.name, x.indices, x.dtype) for x in live if x.indices),
            tuple(dict.fromkeys(self._pushed)),
            tuple(self._kept),
        )

    def add(
        self,
        name: str,
        indices: tuple[Index, ...],
        body: Expr,
        op: Operator | None = None,
        reduced: tuple[Index, ...] = (),
    ) -> Access:
        self.queries.append(LogicalQuery(name, indices, op if reduced else None, reduced, body))
        return Access(name, indices, body.dtype)

    # What formulas read.

    def value(self, formula: Expr) -> Expr:
        """A formula of the flow, in terms of stored tensors."""

        def stored_value(node: Expr) -> Expr:
            if not isinstance(node, Access) or node.name in self.flow.updates:
                return node
            if not self.flow.changing(node):
                return node
            change = self.change(node.name.removesuffix("$next"))
            return at(change.new, change.entries.indices, node.indices)

        return rewrite(formula, stored_value)

    def change(self, name: str) -> _Change:
        """What happens in this pass to a carried tensor, a list or a total."""
        if name not in self._changes:
            if name in self.flow.lists:
                listed = self.flow.lists[name]
                last = Access(f"{name}$last", listed.indices, BOOL)
                self.remembered[last.name] = name
                body = both(self._candidates(listed.expr, [last]), self.value(listed.expr))
                entries = self.add(name, listed.indices, body)
                self._changes[name] = _Change(entries, FALSE, entries)
            elif name in self.flow.totals:
                self._changes[name] = self._total(self.flow.totals[name])
            else:
                self._changes[name] = self._update(self.flow.updates[name])
            self.order.append(name)
        return self._changes[name]

    def _now(self, read: Access) -> Expr:
        change = self.change(read.name.removesuffix("$next"))
        return at(change.mask, change.entries.indices, read.indices)

    def _at_events(self, reads: list[Access], formula: Expr) -> tuple[Expr, Expr]:
        """The mask of where any of the reads is not at rest, and a formula's value there."""
        implied: dict[Expr, Expr] = {}
        if len(reads) == 1:
            change = self.change(reads[0].name.removesuffix("$next"))
            there = partial(at, own=change.entries.indices, indices=reads[0].indices)
            implied = {there(part): there(simpler) for part, simpler in change.implied}
        return either(map(self._now, reads)), assuming(self.value(formula), implied)

    def _last(self, read: Access) -> Expr:
        """Where the last pass changed a carried tensor, or a list or a direct total had entries."""
        update, total = self.flow.updates.get(read.name), self.flow.totals.get(read.name)
        if total or (update and update.absorbs):
            op = total.op if total else self.flow.updates[read.name].absorbs[0].op
            rest = neutral(op, read.dtype)
        else:
            rest = Literal(read.dtype.type(0)) if read.dtype.kind in "iu" else FALSE
        self.remembered[f"{read.name}$last"] = read.name
        return unequal(Access(f"{read.name}$last", read.indices, rest.dtype), rest)

    def _moved(self, read: Access) -> list[Expr]:
        """Masks that cover where a tensor differs from what the last pass read."""
        total = self.flow.totals.get(read.name)
        if read.name in self.flow.updates:
            return [self._last(read)]
        if read.name in self.flow.lists or (total and total.upkeep is Upkeep.DIRECT):
            return [self._now(read), self._last(read)]
        return [self._now(read)]

    def _candidates(
        self, formula: Expr, more: Iterable[Expr] = (), but: Expr | None = None
    ) -> Expr:
        """A mask that covers where a formula differs from the last pass's, unless a scalar does."""
        scalars = [part for part in _scalar_parts(formula) if self.flow.changing(part)]
        if self.scan is Scan.ALL or (scalars and self.scan is Scan.SCALARS):
            return TRUE
        for part in scalars:
            if part not in self.remembered.values():
                last = Access(f"$scalar{len(self.remembered)}", (), part.dtype)
                self.remembered[last.name] = part
                self._tests[SHIFTED].append(_other_bits(self.value(part), last))
        reads = [x for x in self.flow.changing(formula) if x.indices and x != but]
        return either([*(mask for read in reads for mask in self._moved(read)), *more])

    # Carried tensors.

    def _assigned(self, update: Update) -> Expr | None:
        """An assignment that can be made with no look at the old value, in one query."""
        found, resting = assignment(update), events(update.formula, update.old, self.flow)
        if found is None or not resting or any(update.old in accesses(x) for x in found):
            return None
        mask, condition = self._at_events(resting, found[0])
        return only_where(both(mask, condition), self.value(found[1]), update.old)

    def _update(self, update: Update) -> _Change:
        old, formula, name = update.old, update.formula, f"{update.old.name}$change"
        if update.absorbs:
            change = self._absorb(update)
        else:
            if (resting := events(formula, old, self.flow)) is not None:
                mask, new = self._at_events(resting, formula)
            else:
                mask = self._candidates(formula, but=old if _settles(update) else None)
                new = self.value(formula)
            change = self.difference(name, old.indices, old, new, mask)
        self._commits.append(_query(update.new.name, old.indices, change.new))
        self.check_steady(update, change.mask, old, replaced(change.new, dict(change.implied)))
        return change

    def difference(
        self, name: str, indices: tuple[Index, ...], old: Expr, new: Expr, mask: Expr
    ) -> _Change:
        """The change from one value to another, which are the same outside the mask."""
        if old.dtype.kind not in "biu":
            flags = self.add(name, indices, both(mask, _other_bits(new, old)))
            return _Change(flags, FALSE, Map(WHERE, (flags, new, old), old.dtype))
        take, give = (XOR, XOR) if old.dtype == BOOL else (SUBTRACT, ADD)
        zero = Literal(old.dtype.type(0))
        entries = self.add(name, indices, only_where(mask, apply(take, new, old), zero))
        return _Change(entries, zero, apply(give, old, entries))

    def _absorb(self, update: Update) -> _Change:
        old, op = update.old, update.absorbs[0].op
        rest, offers = neutral(op, old.dtype), []
        for total in update.absorbs:
            groups: dict[tuple[Index, ...], list[Access]] = {}
            for read in self.flow.changing(total.term):
                groups.setdefault(read.indices, []).append(read)
            masks = [
                either(reach(total.term, x, self.flow).mask for x in g) for g in groups.values()
            ]
            if self.route is not Route.PUSH and groups:
                offers.append(
                    (total, both(self._open(update), simplified(either(masks))), total.term)
                )
                continue
            for reads, reached in zip(groups.values(), masks, strict=True):
                moved = either(mask for read in reads for mask in self._moved(read))
                term = self._at_change(total.term, reads[0]) if len(reads) == 1 else total.term
                offers.append((total, both(moved, simplified(reached)), term))
        parts = []
        for total, mask, term in offers:
            term = self.value(term)
            if old.dtype == BOOL:
                wins = (
                    both(mask, unequal(term, rest))
                    if self.route is Route.MASKED
                    else both(mask, improves(op, term, old))
                )
                parts.append((total, wins if rest == FALSE else negated(wins)))
            else:
                parts.append((total, only_where(both(mask, improves(op, term, old)), term, rest)))
        entries = self._joined(f"{old.name}$change", old.indices, parts, rest)
        new = Map(op, (old, entries), old.dtype)
        implied: list[tuple[Expr, Expr]] = [(new, entries)] if op in (MINIMUM, MAXIMUM) else []
        if old.dtype == BOOL:
            implied = [(new, negated(rest)), (old, rest)]
        return _Change(entries, rest, new, tuple(implied))

    def _open(self, update: Update) -> Expr:
        """The entries of an absorbing tensor that a pull visits."""
        name, old = f"{update.old.name}$open", update.old
        if self.route is not Route.MASKED or old.dtype != BOOL:
            return TRUE
        if all(query.name != name for query in self.queries):
            self.add(name, old.indices, negated(old) if update.absorbs[0].op == OR else old)
        return Access(name, old.indices, BOOL)

    def _at_change(self, term: Expr, read: Access) -> Expr:
        """A term where one read has just changed. The change may have the value, close at hand."""
        update = self.flow.update_of(read.name)
        if update is None or not update.absorbs:
            return term
        op = update.absorbs[0].op
        if read.dtype == BOOL:
            return assuming(term, {read: negated(neutral(op, BOOL))})
        part = "last" if read.name == update.old.name else "change"
        change = replace(read, name=f"{update.old.name}${part}")
        return replaced(term, {read: change}) if op in (MINIMUM, MAXIMUM) else term

    def check_steady(self, update: Update, mask: Expr, old: Expr, new: Expr) -> None:
        """Test that a tensor's change leaves alone the absorbed terms that no push visits."""
        for total in (x for other in self.flow.updates.values() for x in other.absorbs):
            for read in self.flow.changing(total.term):
                if self.flow.update_of(read.name) is update:
                    there = [at(x, update.indices, read.indices) for x in (mask, old, new)]
                    self._check(reach(total.term, read, self.flow).steady, read, *there)

    def _check(self, parts: Iterable[Expr], read: Expr, mask: Expr, old: Expr, new: Expr) -> None:
        for part in parts:
            versions = (replaced(part, {read: value}) for value in (old, new))
            self._break_at(both(mask, unequal(*versions)))

    def _break_at(self, flags: Expr) -> None:
        name = f"{BROKEN}{len(self._tests[BROKEN])}"
        self._tests[BROKEN].append(self.add(name, (), flags, OR, ordered_indices(flags)))

    # Totals.

    def _joined(
        self, name: str, indices: tuple[Index, ...], parts: list[tuple[Total, Expr]], rest: Literal
    ) -> Access:
        """Add the queries that aggregate each term as its total does, and join their results."""
        if len(parts) == 1:
            return self.add(name, indices, parts[0][1], parts[0][0].op, parts[0][0].reduced)
        found: list[Expr] = [
            self.add(f"{name}{number}", indices, term, total.op, total.reduced)
            for number, (total, term) in enumerate(parts)
        ]
        return self.add(name, indices, joined(parts[0][0].op, found) if parts else rest)

    def _total(self, total: Total) -> _Change:
        if total.upkeep not in (Upkeep.DIRECT, Upkeep.WHOLE):
            return self._keep_up(total)
        rest, masks, term = neutral(total.op, total.term.dtype), [], self.value(total.term)
        if total.upkeep is Upkeep.DIRECT:
            is_finite = total.op == ADD and is_exact_sum(total, self.flow)
            reads = events(total.term, rest, self.flow, is_finite=is_finite) or []
            mask, term = self._at_events(reads, total.term)
            masks = [mask]
            for read in reads:
                masks += map(stored, sparse_parts(total.term, read.free, self.flow.patterns))
                if total.indices:
                    self._pushed.append(self.change(read.name.removesuffix("$next")).entries)
        body = only_where(both(*masks), term, rest)
        entries = self.add(total.name, total.indices, body, total.op, total.reduced)
        return _Change(entries, rest, entries)

    def _keep_up(self, total: Total) -> _Change:
        """Store a total and its inputs, and put in the change of one input after another."""
        kept: dict[Expr, Expr] = {}
        for number, part in enumerate(inputs_of(total.term, self.flow)):
            kept[part] = Access(f"{total.name}$in{number}", ordered_indices(part), part.dtype)
        counted = total.op if total.upkeep is Upkeep.SUMMED and total.term.dtype == BOOL else None
        total = replace(total, term=replaced(total.term, kept))
        if counted:
            is_small = math.prod(index.extent for index in total.reduced) < 2**31
            flag = total.term if counted == OR else negated(total.term)
            total = replace(total, op=ADD, term=cast(flag, np.dtype("i4" if is_small else "i8")))
        held, term, parts = total.access, total.term, []
        rest, values = neutral(total.op, held.dtype), dict[Expr, Expr]()
        for part, old in kept.items():
            assert isinstance(old, Access)
            mask, name = self._candidates(part), f"{old.name}$change"
            change = self.difference(name, old.indices, old, self.value(part), mask)
            self._commits.append(_query(f"{old.name}$next", old.indices, change.new))
            self._kept.append(Query(old.name, old.indices, self._at_first(part)))
            if total.indices:
                self._pushed.append(change.entries)
            reached, steady = reach(term, old, self.flow)
            if any(x in kept.values() and x != old for y in steady for x in accesses(y)):
                raise NotOnChanges("a change would reach the unstored entries of a sparse tensor")
            self._check(steady, old, change.mask, old, change.new)
            before = replaced(term, values)
            values[old] = change.new
            after, mask = replaced(term, values), both(change.mask, reached)
            if total.upkeep is Upkeep.CHECKED:
                self._break_at(both(mask, improves(total.op, before, after)))
                mask = both(mask, improves(total.op, after, held))
            else:
                after = apply(SUBTRACT, after, before)
            parts.append((total, only_where(mask, after, rest)))
        self._kept.append(Query(held.name, held.indices, Aggregate(total.op, total.reduced, term)))
        entries = self._joined(f"{held.name}$change", held.indices, parts, rest)
        new: Expr = Map(total.op, (held, entries), held.dtype) if parts else held
        if parts:
            self._commits.append(_query(f"{held.name}$next", held.indices, new))
        if counted:
            new = apply(NOT_EQUAL if counted == OR else EQUAL, new, 0)
        return _Change(entries, rest, new)

    def _at_first(self, part: Expr) -> Expr:
        """A value for a kept input to start from. Any would do, and this one needs no pass."""
        value, unchanged = self.value(part), dict[Expr, Expr]()
        rests = {change.entries.name: change.rest for change in self._changes.values()}
        for read in accesses(value):
            if read.name in rests:
                unchanged[read] = rests[read.name]
        return assuming(value, unchanged)


def _query(name: str, indices: tuple[Index, ...], body: Expr) -> LogicalQuery:
    return LogicalQuery(name, indices, None, (), body)


def _scalar_parts(formula: Expr) -> list[Expr]:
    if not formula.free:
        return [formula]
    return [x for arg in formula.args for x in _scalar_parts(arg)] if type(formula) is Map else []


def _other_bits(first: Expr, second: Expr) -> Expr:
    """Whether a formula could tell two values apart, as `1 / x` does the two zeros."""
    if first.dtype.kind == "c":
        parts = (OPERATORS["real"], OPERATORS["imag"])
        return either(_other_bits(apply(part, first), apply(part, second)) for part in parts)
    if first.dtype.kind != "f":
        return unequal(first, second)
    signs = (apply(OPERATORS["signbit"], x) for x in (first, second))
    return either([unequal(first, second), apply(XOR, *signs)])


def _settles(update: Update) -> bool:
    """Whether a second go of an update changes nothing, as with `alive & (degree >= k)`."""
    formula = update.formula
    if not (isinstance(formula, Map) and formula.op.idempotent and formula.op.associative):
        return False
    return all(
        x == update.old or update.old not in accesses(x) for x in flattened(formula.op, formula)
    )
