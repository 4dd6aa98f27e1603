"""Writes the queries of the totals that no tensor absorbs: see `Upkeep`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Map,
    accesses,
    ordered_indices,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import (
    ADD,
    BOOL,
    EQUAL,
    NOT_EQUAL,
    OR,
    SUBTRACT,
)
from galley_mlir.logical.changes.classify import events
from galley_mlir.logical.changes.flow import NotOnChanges, Total, Upkeep
from galley_mlir.logical.changes.formulas import (
    assuming,
    both,
    improves,
    negated,
    neutral,
    only_where,
    replaced,
)
from galley_mlir.logical.changes.terms import inputs_of, is_exact_sum, reach, sparse_parts, stored
from galley_mlir.logical.changes.writer import (
    Change,
    Writer,
    pointwise,
)


def follow_total(writer: Writer, total: Total) -> Change:
    if total.upkeep not in (Upkeep.DIRECT, Upkeep.WHOLE):
        return _keep_up(writer, total)
    rest, masks, term = neutral(total.op, total.term.dtype), [], writer.value(total.term)
    if total.upkeep is Upkeep.DIRECT:
        is_finite = total.op == ADD and is_exact_sum(total, writer.flow)
        reads = events(total.term, rest, writer.flow, is_finite=is_finite) or []
        mask, term = writer.at_events(reads, total.term)
        masks = [mask]
        for read in reads:
            masks += map(stored, sparse_parts(total.term, read.free, writer.flow.patterns))
            if total.indices:
                writer.pushed.append(writer.change(read.name.removesuffix("$next")).entries)
    body = only_where(both(*masks), term, rest)
    entries = writer.add(total.name, total.indices, body, total.op, total.reduced)
    return Change(entries, rest, entries)


def _keep_up(writer: Writer, total: Total) -> Change:
    """Store a total and its inputs, and put in the change of one input after another."""
    kept: dict[Expr, Expr] = {}
    for number, part in enumerate(inputs_of(total.term, writer.flow)):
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
        mask, name = writer.candidates(part), f"{old.name}$change"
        change = writer.difference(name, old.indices, old, writer.value(part), mask)
        writer.commits.append(pointwise(f"{old.name}$next", old.indices, change.new))
        writer.kept.append(Query(old.name, old.indices, _at_first(writer, part)))
        if total.indices:
            writer.pushed.append(change.entries)
        reached, steady = reach(term, old, writer.flow)
        if any(x in kept.values() and x != old for y in steady for x in accesses(y)):
            raise NotOnChanges("a change would reach the unstored entries of a sparse tensor")
        writer.check(steady, old, change.mask, old, change.new)
        before = replaced(term, values)
        values[old] = change.new
        after, mask = replaced(term, values), both(change.mask, reached)
        if total.upkeep is Upkeep.CHECKED:
            writer.break_at(both(mask, improves(total.op, before, after)))
            mask = both(mask, improves(total.op, after, held))
        else:
            after = apply(SUBTRACT, after, before)
        parts.append((total, only_where(mask, after, rest)))
    writer.kept.append(Query(held.name, held.indices, Aggregate(total.op, total.reduced, term)))
    entries = writer.joined(f"{held.name}$change", held.indices, parts, rest)
    new: Expr = Map(total.op, (held, entries), held.dtype) if parts else held
    if parts:
        writer.commits.append(pointwise(f"{held.name}$next", held.indices, new))
    if counted:
        new = apply(NOT_EQUAL if counted == OR else EQUAL, new, 0)
    return Change(entries, rest, new)


def _at_first(writer: Writer, part: Expr) -> Expr:
    """A value for a kept input to start from. Any would do, and this one needs no pass."""
    value, unchanged = writer.value(part), dict[Expr, Expr]()
    rests = {change.entries.name: change.rest for change in writer.changes.values()}
    for read in accesses(value):
        if read.name in rests:
            unchanged[read] = rests[read.name]
    return assuming(value, unchanged)
