"""Takes a total's term apart: what it reads that changes, and which of its entries can matter."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from galley_mlir.ir.expr import Access, Expr, Index, Literal, Map, accesses, children
from galley_mlir.ir.operators import BOOL, CAST, MULTIPLY, WHERE
from galley_mlir.logical.analysis.terms import uncast
from galley_mlir.logical.changes.flow import Flow, NotOnChanges, Pattern, Total
from galley_mlir.logical.changes.formulas import assuming, both, either, tensors_read, unequal


class Reach(NamedTuple):
    """The terms that a change of one input can reach."""

    mask: Expr
    """They are those at which sparse tensors have entries."""
    steady: tuple[Expr, ...]
    """But only while the change leaves these formulas of the input as they are, as a finite change
    does `d[i] + inf`."""


def reach(term: Expr, moved: Expr, flow: Flow) -> Reach:
    """Which terms can differ, when the part `moved` of them does."""
    masks, steady = list[Expr](), list[Expr]()
    groups = list(sparse_parts(term, moved.free, flow.patterns))
    for fills in groups:
        parts = list(_parts_with(assuming(term, fills, unstored=True), moved))
        inside = {*accesses(moved)}
        if moved not in parts and all(inside.issuperset(flow.changing(x)) for x in parts):
            if not parts and steady:
                masks, steady = [], []
            if not (parts and masks):
                masks.append(stored(fills))
                steady += parts
    if groups and not masks:
        raise NotOnChanges("a change would reach the unstored entries of a sparse tensor too")
    return Reach(both(*masks), tuple(dict.fromkeys(steady)))


def stored(fills: Mapping[Expr, Expr]) -> Expr:
    """Whether any of these reads differs from its fill."""
    return either(unequal(read, fill) for read, fill in fills.items())


def sparse_parts(
    term: Expr, bound: frozenset[Index], patterns: Mapping[str, Pattern]
) -> Iterator[dict[Expr, Expr]]:
    """For each largest part that reads only sparse invariants, with more indices: their fills."""
    reads = tensors_read(term)
    if reads and all(read.name in patterns for read in reads):
        if any(not read.free <= bound for read in reads):
            yield {read: patterns[read.name].fill for read in reads}
    else:
        for child in children(term):
            yield from sparse_parts(child, bound, patterns)


def _parts_with(expr: Expr, moved: Expr) -> Iterator[Expr]:
    """The largest parts that read what `moved` does, and have no other indices."""
    if set(accesses(moved)).isdisjoint(accesses(expr)):
        return
    if expr.free <= moved.free:
        yield expr
    else:
        for child in children(expr):
            yield from _parts_with(child, moved)


def inputs_of(term: Expr, flow: Flow) -> list[Expr]:
    """The largest parts of a term that are no larger than a changing tensor that they read."""
    reads = flow.changing(term)
    if any(read.indices and read.free == term.free for read in reads):
        is_widened = uncast(term).dtype.itemsize < term.dtype.itemsize
        return [uncast(term) if is_widened else term]
    if isinstance(term, Access) and reads:
        raise NotOnChanges("every term of a total reads a scalar that changes")
    return list(dict.fromkeys(x for child in children(term) for x in inputs_of(child, flow)))


def is_exact_sum(total: Total, flow: Flow) -> bool:
    """Whether the terms add up to the same in any order: they are integers, or all 0 or 1."""
    if total.term.dtype.kind != "f":
        return total.term.dtype.kind in "iu"
    count = math.prod(index.extent for index in total.reduced)
    return count <= 2 ** np.finfo(total.term.dtype).nmant and _is_flag(total.term, flow.patterns)


def _is_flag(expr: Expr, patterns: Mapping[str, Pattern]) -> bool:
    match expr:
        case _ if expr.dtype == BOOL:
            return True
        case Literal(value):
            return bool(value in (0, 1))
        case Access(name) if name in patterns:
            return patterns[name].ones and bool(patterns[name].fill.value == 0)
        case Map(op, args) if op in (CAST, MULTIPLY, WHERE):
            return all(_is_flag(arg, patterns) for arg in args)
    return False
