"""A loop's body as formulas and totals, with every pointwise definition written out in place."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    Sweep,
    accesses,
    ordered_indices,
    rename_indices,
    rewrite,
)
from galley_mlir.ir.gradient_operators import HISTORY
from galley_mlir.ir.input import Break, Carried, Loop, Query
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import BOOL
from galley_mlir.logical.analysis.terms import size
from galley_mlir.logical.changes.formulas import simplified
from galley_mlir.logical.rules.rename_apart import renamed_apart
from galley_mlir.threadsafe import kept_property

_LARGEST_FORMULA = 200
"""The most nodes of a formula that is written out, since each kernel repeats it."""


class NotOnChanges(Exception):
    """Says why a loop is best run as it was written."""


class Pattern(NamedTuple):
    """What is known of a sparse tensor that the loop does not change."""

    fill: Literal
    ones: bool
    """Whether every stored value is one."""


class Upkeep(enum.Enum):
    """How a total is had in each pass."""

    ABSORBED = "absorbed"
    """A carried tensor has taken in its old terms, so only the changed ones are offered to it."""
    DIRECT = "direct"
    """Its terms are the identity wherever nothing happens, so it is computed from the rest."""
    SUMMED = "summed"
    """It is stored, and each changed term's difference is added. `any` and `all` are counted."""
    CHECKED = "checked"
    """It is stored and takes in the changed terms, of which none may have got worse."""
    WHOLE = "whole"
    """It is a scalar that is computed anew."""


@dataclass(frozen=True)
class Total:
    """`name[indices] = op[reduced](term)`, whose term holds no aggregate."""

    name: str
    indices: tuple[Index, ...]
    op: Operator
    reduced: tuple[Index, ...]
    term: Expr
    upkeep: Upkeep | None = None

    @property
    def access(self) -> Access:
        return Access(self.name, self.indices, self.term.dtype)

    def at(self, indices: Sequence[Index], avoid: Sequence[Index] = ()) -> Total:
        """The same total over other indices."""
        names = dict(zip(self.indices, indices, strict=True))
        found = renamed_apart(Aggregate(self.op, self.reduced, self.term), names, avoid)
        assert isinstance(found, Aggregate)
        return replace(self, indices=tuple(indices), reduced=found.indices, term=found.body)


@dataclass(frozen=True)
class Update:
    """A carried value, with the formula for what it is at the end of a pass."""

    carried: Carried
    indices: tuple[Index, ...]
    formula: Expr
    absorbs: tuple[Total, ...] = ()
    """The totals that it only ever takes in, by their own operator. They have its indices."""

    @kept_property
    def old(self) -> Access:
        return Access(self.carried.name, self.indices, self.carried.dtype)

    @kept_property
    def new(self) -> Access:
        """What other formulas read in place of this one."""
        return replace(self.old, name=f"{self.carried.name}$next")

    @property
    def label(self) -> str:
        return self.carried.label or self.carried.name


@dataclass
class Flow:
    """The parts of a body. Formulas read each other by name, and never in a circle."""

    patterns: Mapping[str, Pattern]
    updates: dict[str, Update] = field(default_factory=dict)
    """By the carried name."""
    totals: dict[str, Total] = field(default_factory=dict)
    lists: dict[str, Query] = field(default_factory=dict)
    """Conditions that are stored sparse, so that an update follows the entries where they hold."""
    exits: dict[str, Query] = field(default_factory=dict)
    """The condition of each `Break`."""
    breaks: list[tuple[str, tuple[str, ...]]] = field(default_factory=list)
    """In order: the name of an exit, and where each carried value is found then."""

    def formulas(self) -> Iterator[Expr]:
        for update in self.updates.values():
            yield from [x.term for x in update.absorbs] or [update.formula]
        yield from (total.term for total in self.totals.values())
        yield from (query.expr for query in (*self.lists.values(), *self.exits.values()))

    def change_formulas(self, change: Callable[[Expr], Expr]) -> None:
        for name, update in self.updates.items():
            absorbs = tuple(replace(x, term=change(x.term)) for x in update.absorbs)
            self.updates[name] = replace(update, formula=change(update.formula), absorbs=absorbs)
        self.totals = {name: replace(x, term=change(x.term)) for name, x in self.totals.items()}
        self.lists = {name: replace(x, expr=change(x.expr)) for name, x in self.lists.items()}
        self.exits = {name: replace(x, expr=change(x.expr)) for name, x in self.exits.items()}

    def update_of(self, name: str) -> Update | None:
        """The update of which this is the old or the new value."""
        return self.updates.get(name) or self.updates.get(name.removesuffix("$next"))

    def changing(self, expr: Expr) -> list[Access]:
        """The distinct reads of what may differ from pass to pass."""
        return [
            x
            for x in dict.fromkeys(accesses(expr))
            if self.update_of(x.name) or x.name in self.totals or x.name in self.lists
        ]


def read_flow(loop: Loop, definitions: Sequence[Query], patterns: Mapping[str, Pattern]) -> Flow:
    """The flow of a loop's body, which may read the definitions."""
    if any(x.name.startswith(HISTORY) for x in loop.carried):
        raise NotOnChanges("it keeps whole states for a derivative")
    flow, defined = Flow(patterns), dict[str, Query]()

    def write_out(node: Expr) -> Expr:
        if isinstance(node, Access) and node.name in defined:
            return at(defined[node.name].expr, defined[node.name].indices, node.indices)
        return _total_for(node, flow) if isinstance(node, Aggregate) else node

    for statement in (*definitions, *loop.body):
        if isinstance(statement, Query) and not isinstance(statement.expr, Sweep):
            formula = rewrite(statement.expr, write_out)
            if size(formula) > _LARGEST_FORMULA:
                raise NotOnChanges("its formulas are too long")
            defined[statement.name] = replace(statement, expr=simplified(formula))
        elif isinstance(statement, Loop):
            raise NotOnChanges("it holds another loop")
        elif not isinstance(statement, Break):
            raise NotOnChanges("it has a gather, a slice, a scan, a sort or a solve")

    def value(name: str, x: Carried, indices: tuple[Index, ...]) -> Expr:
        return write_out(Access(name, indices, x.dtype))

    updates = []
    for x in loop.carried:
        indices = tuple(Index(f"i{k}", extent) for k, extent in enumerate(x.shape))
        indices = defined[x.next].indices if x.next in defined else indices
        updates.append(Update(x, indices, value(x.next, x, indices)))
    flow.updates = {x.old.name: x for x in updates}
    for leave in (x for x in loop.body if isinstance(x, Break)):
        name, places = f"$exit{len(flow.breaks)}", []
        flow.exits[name] = Query(name, (), write_out(Access(leave.condition, (), BOOL)))
        for update, source in zip(updates, leave.values, strict=True):
            found = value(source, update.carried, update.indices)
            if found in (update.old, update.formula):
                places.append((update.old if found == update.old else update.new).name)
            elif not update.indices:
                places.append(f"{update.old.name}{name}")
                flow.exits[places[-1]] = Query(places[-1], (), found)
            else:
                raise NotOnChanges(f"it may break with {update.label} half updated")
        flow.breaks.append((name, tuple(places)))
    _name_new_values(flow)
    _drop_unread_totals(flow)
    return flow


def at(formula: Expr, own: Sequence[Index], indices: Sequence[Index]) -> Expr:
    """A pointwise formula over its `own` indices, at others."""
    return rename_indices(formula, dict(zip(own, indices, strict=True)))


def naming(formula: Expr, name: Access) -> Callable[[Expr], Expr]:
    """A function that reads `name` in place of the formula, whatever indices that has."""
    own = ordered_indices(formula)
    extents = [index.extent for index in own]

    def visit(node: Expr) -> Expr:
        if not isinstance(node, Map):
            return node
        if isinstance(formula, Map) and node.op == formula.op and len(own) == len(name.indices):
            found = ordered_indices(node)
            if [x.extent for x in found] == extents and at(formula, own, found) == node:
                return at(name, own, found)
        return Map(node.op, tuple(map(visit, node.args)), node.dtype)

    return visit


def _total_for(node: Aggregate, flow: Flow) -> Access:
    """A read of the total that computes an aggregate. Equal ones share it."""
    indices = ordered_indices(node)
    total = Total(
        f"$total{len(flow.totals) + 1}", indices, node.op, node.indices, simplified(node.body)
    )
    known = (x for x in flow.totals.values() if _canonical(x) == _canonical(total))
    total = flow.totals.setdefault((same := next(known, total)).name, same)
    return replace(total.access, indices=indices)


def _canonical(total: Total) -> tuple[object, ...]:
    own = total.indices + total.reduced
    plain = [Index(str(k), index.extent) for k, index in enumerate(own)]
    return total.op, plain, len(total.indices), at(total.term, own, plain)


def _name_new_values(flow: Flow) -> None:
    """Where a formula repeats a tensor's update, have it read the tensor's new value."""
    for name in sorted(flow.updates, key=lambda name: -size(flow.updates[name].formula)):
        update = flow.updates[name]
        if any(x.name == name and x != update.old for x in accesses(update.formula)):
            raise NotOnChanges(f"{update.label} reads itself at other indices")
        if update.indices:
            flow.change_formulas(naming(update.formula, update.new))
            flow.updates[name] = update


def _drop_unread_totals(flow: Flow) -> None:
    while True:
        read = {x.name for formula in flow.formulas() for x in accesses(formula)}
        if read.issuperset(flow.totals):
            return
        flow.totals = {name: x for name, x in flow.totals.items() if name in read}
