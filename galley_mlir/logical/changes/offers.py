"""Writes the queries by which an absorbing tensor takes in terms.

Only a term that improves on an entry gets into the change. So the change is exact, and with `min`
and `max` its values are the new ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from galley_mlir.ir.expr import (
    Access,
    Expr,
    Map,
)
from galley_mlir.ir.operators import (
    BOOL,
    MAXIMUM,
    MINIMUM,
    OR,
)
from galley_mlir.logical.changes.flow import Flow, Total, Update, at
from galley_mlir.logical.changes.formulas import (
    FALSE,
    TRUE,
    assuming,
    both,
    either,
    improves,
    negated,
    neutral,
    only_where,
    replaced,
)
from galley_mlir.logical.changes.terms import reach
from galley_mlir.logical.changes.writer import (
    Change,
    Route,
    Writer,
)


def take_in(writer: Writer, update: Update) -> Change:
    old, op = update.old, update.absorbs[0].op
    rest, parts = neutral(op, old.dtype), []
    for total in update.absorbs:
        for mask, offered in _offers(writer, update, total):
            term = writer.value(offered)
            if old.dtype != BOOL:
                parts.append((total, only_where(both(mask, improves(op, term, old)), term, rest)))
                continue
            # A mask of open entries has already looked at the old value.
            held = rest if writer.route is Route.MASKED else old
            wins = both(mask, improves(op, term, held))
            parts.append((total, wins if rest == FALSE else negated(wins)))
    entries = writer.joined(f"{old.name}$change", old.indices, parts, rest)
    new = Map(op, (old, entries), old.dtype)
    implied: list[tuple[Expr, Expr]] = [(new, entries)] if op in (MINIMUM, MAXIMUM) else []
    if old.dtype == BOOL:
        implied = [(new, negated(rest)), (old, rest)]
    return Change(entries, rest, new, tuple(implied))


def _offers(writer: Writer, update: Update, total: Total) -> Iterator[tuple[Expr, Expr]]:
    """Masks that cover a total's changed terms, each with the term: one for a pull, and else one
    for each set of indices at which the term reads what changes."""
    flow, term = writer.flow, total.term
    reads = flow.changing(term)
    reached = {read: reach(term, read, flow).mask for read in reads}
    if reads and writer.route is not Route.PUSH:
        yield both(_open(writer, update), either(reached.values())), term
        return
    for indices in dict.fromkeys(read.indices for read in reads):
        group = [read for read in reads if read.indices == indices]
        moved = either(mask for read in group for mask in writer.moved(read))
        known = _at_change(writer, term, group[0]) if len(group) == 1 else term
        yield both(moved, either(reached[read] for read in group)), known


def _open(writer: Writer, update: Update) -> Expr:
    """The entries of an absorbing tensor that a pull visits."""
    name, old = f"{update.old.name}$open", update.old
    if writer.route is not Route.MASKED or old.dtype != BOOL:
        return TRUE
    if all(query.name != name for query in writer.queries):
        writer.add(name, old.indices, negated(old) if update.absorbs[0].op == OR else old)
    return Access(name, old.indices, BOOL)


def _at_change(writer: Writer, term: Expr, read: Access) -> Expr:
    """A term where one read has just changed. The change may have the value, close at hand."""
    update = writer.flow.update_of(read.name)
    if update is None or not update.absorbs:
        return term
    op = update.absorbs[0].op
    if read.dtype == BOOL:
        return assuming(term, {read: negated(neutral(op, BOOL))})
    part = "last" if read.name == update.old.name else "change"
    change = replace(read, name=f"{update.old.name}${part}")
    return replaced(term, {read: change}) if op in (MINIMUM, MAXIMUM) else term


def check_steady(writer: Writer, update: Update, mask: Expr, old: Expr, new: Expr) -> None:
    """Test that a tensor's change leaves alone the absorbed terms that no push visits."""
    for total in (x for other in writer.flow.updates.values() for x in other.absorbs):
        for read in writer.flow.changing(total.term):
            if writer.flow.update_of(read.name) is update:
                there = [at(x, update.indices, read.indices) for x in (mask, old, new)]
                writer.check(reach(total.term, read, writer.flow).steady, read, *there)


def offering(flow: Flow) -> list[Update]:
    """The carried tensors that the terms of absorbed totals read."""
    terms = (x.term for update in flow.updates.values() for x in update.absorbs)
    names = {read.name.removesuffix("$next") for term in terms for read in flow.changing(term)}
    return [update for name, update in flow.updates.items() if name in names]
