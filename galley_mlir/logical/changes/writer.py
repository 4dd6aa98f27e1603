"""Collects the queries of a pass on changes, and knows where each tensor changes.

Names tell a tensor's part:

    d$change   what this pass changes, with the new values or the differences
    d$last     the same of the pass before
    d$next     the value at the end of the pass
    $total1    a total, and `$total1$in0` an input of its term as that was last taken in
"""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import (
    Access,
    Expr,
    Index,
    Literal,
    Map,
    ordered_indices,
    rewrite,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import (
    ADD,
    BOOL,
    OPERATORS,
    OR,
    SUBTRACT,
    WHERE,
    XOR,
)
from galley_mlir.logical.changes.classify import events, reads_counter
from galley_mlir.logical.changes.flow import Flow, Total, Upkeep, at
from galley_mlir.logical.changes.formulas import (
    FALSE,
    TRUE,
    assuming,
    both,
    either,
    joined,
    neutral,
    only_where,
    replaced,
    unequal,
)

BROKEN = "$broken"
"""A boolean that tells that something on which the pass relied does not hold."""
SHIFTED = "$shifted"
"""A boolean that tells that a scalar has changed, which formulas read at every entry."""


class Rescan(enum.Enum):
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


class Change(NamedTuple):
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


class Writer(ABC):
    """Adds each query when another first needs it."""

    def __init__(self, flow: Flow, scan: Rescan = Rescan.NONE, route: Route = Route.PUSH) -> None:
        self.flow, self.scan, self.route = flow, scan, route
        self.queries: list[LogicalQuery] = []
        self.commits: list[LogicalQuery] = []
        self.changes: dict[str, Change] = {}
        self.remembered: dict[str, Expr | str] = {}
        """What the next pass reads of this one: the name of a change, or a scalar's formula."""
        self.kept: list[Query] = []
        self.pushed: list[Access] = []
        self.tests: dict[str, list[Expr]] = {BROKEN: [], SHIFTED: []}

    @abstractmethod
    def change(self, name: str) -> Change:
        """What happens in this pass to a carried tensor, a list or a total."""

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

    def joined(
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

    def difference(
        self, name: str, indices: tuple[Index, ...], old: Expr, new: Expr, mask: Expr
    ) -> Change:
        """The change from one value to another, which are the same outside the mask."""
        if old.dtype.kind not in "biu":
            flags = self.add(name, indices, both(mask, _other_bits(new, old)))
            return Change(flags, FALSE, Map(WHERE, (flags, new, old), old.dtype))
        take, give = (XOR, XOR) if old.dtype == BOOL else (SUBTRACT, ADD)
        zero = Literal(old.dtype.type(0))
        entries = self.add(name, indices, only_where(mask, apply(take, new, old), zero))
        return Change(entries, zero, apply(give, old, entries))

    def check(self, parts: Iterable[Expr], read: Expr, mask: Expr, old: Expr, new: Expr) -> None:
        """Have the pass fail if a change of what these formulas read changes them too."""
        for part in parts:
            versions = (replaced(part, {read: value}) for value in (old, new))
            self.break_at(both(mask, unequal(*versions)))

    def break_at(self, flags: Expr) -> None:
        name = f"{BROKEN}{len(self.tests[BROKEN])}"
        self.tests[BROKEN].append(self.add(name, (), flags, OR, ordered_indices(flags)))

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

    def now(self, read: Access) -> Expr:
        """Where this pass changes a tensor, or a list or a direct total has entries."""
        change = self.change(read.name.removesuffix("$next"))
        return at(change.mask, change.entries.indices, read.indices)

    def at_events(self, reads: list[Access], formula: Expr) -> tuple[Expr, Expr]:
        """The mask of where any of the reads is not at rest, and a formula's value there."""
        implied: dict[Expr, Expr] = {}
        if len(reads) == 1:
            change = self.change(reads[0].name.removesuffix("$next"))
            there = partial(at, own=change.entries.indices, indices=reads[0].indices)
            implied = {there(part): there(simpler) for part, simpler in change.implied}
        return either(map(self.now, reads)), assuming(self.value(formula), implied)

    def last(self, read: Access) -> Expr:
        """Where the last pass changed a carried tensor, or a list or a direct total had entries."""
        update, total = self.flow.updates.get(read.name), self.flow.totals.get(read.name)
        if total or (update and update.absorbs):
            op = total.op if total else self.flow.updates[read.name].absorbs[0].op
            rest = neutral(op, read.dtype)
        else:
            rest = Literal(read.dtype.type(0)) if read.dtype.kind in "iu" else FALSE
        self.remembered[f"{read.name}$last"] = read.name
        return unequal(Access(f"{read.name}$last", read.indices, rest.dtype), rest)

    def moved(self, read: Access) -> list[Expr]:
        """Masks that cover where a tensor differs from what the last pass read."""
        total = self.flow.totals.get(read.name)
        if read.name in self.flow.updates:
            return [self.last(read)]
        if read.name in self.flow.lists or (total and total.upkeep is Upkeep.DIRECT):
            return [self.now(read), self.last(read)]
        return [self.now(read)]

    def candidates(self, formula: Expr, more: Iterable[Expr] = (), but: Expr | None = None) -> Expr:
        """A mask that covers where a formula differs from the last pass's, unless a scalar does."""
        scalars = [part for part in _scalar_parts(formula) if self.flow.changing(part)]
        has_shifted = self.scan is Rescan.SCALARS or reads_counter(formula, self.flow)
        if self.scan is Rescan.ALL or (scalars and has_shifted):
            return TRUE
        for part in scalars:
            known = (name for name, source in self.remembered.items() if source == part)
            last = Access(next(known, f"$scalar{len(self.remembered)}"), (), part.dtype)
            self.remembered[last.name] = part
            self.tests[SHIFTED].append(_other_bits(self.value(part), last))
        masks = []
        for read in (x for x in self.flow.changing(formula) if x.indices and x != but):
            update = self.flow.updates.get(read.name)
            causes = update and events(update.formula, update.old, self.flow)
            if update and causes and all(x.name in self.flow.lists for x in causes):
                # The lists cover the change, and are often among the masks anyway.
                masks += [at(self.last(x), update.indices, read.indices) for x in causes]
            else:
                masks += self.moved(read)
        return either([*masks, *more])


def pointwise(name: str, indices: tuple[Index, ...], body: Expr) -> LogicalQuery:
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
