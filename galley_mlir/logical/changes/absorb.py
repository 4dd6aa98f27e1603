"""Finds the tensors that only ever take in a total, as in `d[j] = min(d[j], min[i](f(d[i])))`.

With an idempotent operator, a term that `d` has taken in once can never change it again. So a pass
needs only the terms whose inputs have changed, whatever `f` is. The total itself is then never
known, so each other formula that reads it must make do with the new `d`.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.expr import Access, Expr, Map, accesses
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import (
    AND,
    BOOL,
    GREATER,
    GREATER_EQUAL,
    LESS,
    LESS_EQUAL,
    MAXIMUM,
    MINIMUM,
    OR,
    WHERE,
)
from galley_mlir.logical.analysis.terms import is_map, names_read
from galley_mlir.logical.changes.flow import Flow, Total, Update, Upkeep, at
from galley_mlir.logical.changes.formulas import FALSE, TRUE, assuming, flattened, replaced


def absorb(flow: Flow) -> Flow:
    """The flow in which each tensor that can absorbs its totals."""
    for name in flow.updates:
        if flow.updates[name].indices:
            flow = _absorbing(flow, flow.updates[name]) or flow
    return flow


def _absorbing(flow: Flow, update: Update) -> Flow | None:
    if (found := _taken_in(update)) is None:
        return None
    op, offers = found
    totals, names = [], set()
    for offer in offers:
        total = flow.totals.get(offer.name) if isinstance(offer, Access) else None
        if isinstance(offer, Access) and total and total.op == op:
            names.add(total.name)
            total = total.at(offer.indices, update.indices)
        else:
            total = Total("", update.indices, op, (), offer)
        if not all(x.indices and flow.update_of(x.name) for x in flow.changing(total.term)):
            return None
        totals.append(replace(total, indices=update.indices, upkeep=Upkeep.ABSORBED))
    if not names:
        return None
    updates = flow.updates | {update.old.name: replace(update, absorbs=tuple(totals))}
    others = {name: x for name, x in flow.totals.items() if name not in names}
    flow = replace(flow, updates=updates, totals=others)
    if (
        len(offers) == 1
        and isinstance(offer := offers[0], Access)
        and offer.free == update.old.free
    ):
        flow.change_formulas(lambda formula: _reading_new(formula, update, op, offer))
    return flow if all(names.isdisjoint(names_read(x)) for x in flow.formulas()) else None


def _taken_in(update: Update) -> tuple[Operator, list[Expr]] | None:
    """An idempotent operator and operands that, joined to the old value, give the new one."""
    old, formula = update.old, update.formula
    if old.dtype == BOOL:
        for op, final, start in ((OR, TRUE, FALSE), (AND, FALSE, TRUE)):
            if assuming(formula, {old: final}) == final:
                return op, flattened(op, assuming(formula, {old: start}))
        return None
    if is_map(formula, WHERE) and old.dtype.kind in "iu" and old in formula.args[1:]:
        test, first, second = formula.args
        for op in (MINIMUM, MAXIMUM):
            tests = _beating(op, first, second) + _beating(op, first, second, or_equal=True)
            if test in tests:
                formula = Map(op, (first, second), old.dtype)
    if not (isinstance(formula, Map) and formula.op.idempotent and formula.op.associative):
        return None
    operands = flattened(formula.op, formula)
    return (formula.op, [x for x in operands if x != old]) if old in operands else None


def _beating(op: Operator, offer: Expr, held: Expr, *, or_equal: bool = False) -> list[Expr]:
    """The two ways to write that `offer` is on the winning side of `held`."""
    below, above = (LESS_EQUAL, GREATER_EQUAL) if or_equal else (LESS, GREATER)
    low, high = (offer, held) if op == MINIMUM else (held, offer)
    return [Map(below, (low, high), BOOL), Map(above, (high, low), BOOL)]


def _reading_new(formula: Expr, update: Update, op: Operator, offer: Access) -> Expr:
    """Read the new value in place of the total, if that matters only where the total wins."""
    for read in dict.fromkeys(x for x in accesses(formula) if x.name == offer.name):
        old, new = (at(x, offer.indices, read.indices) for x in (update.old, update.new))
        losing: dict[Expr, Expr] = {}
        if old.dtype == BOOL:
            losing = {old: TRUE if op == OR else FALSE}
        elif op in (MINIMUM, MAXIMUM):
            losing = dict.fromkeys(_beating(op, read, old), FALSE)
        if read not in accesses(assuming(formula, losing)):
            formula = replaced(formula, {read: new})
    return formula
