"""Finds equalities between two columns of keys, and drafts the codes that turn them into tables."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import (
    Access,
    Expr,
    Index,
    IndexValue,
    Map,
    ordered_indices,
    rename_indices,
)
from galley_mlir.ir.operators import AND, BOOL, EQUAL, INVERT, LESS, MINIMUM, MULTIPLY, WHERE
from galley_mlir.ir.queries.joins import first_match, is_join, keys_and_counter, stored_keys
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.joins import row_count
from galley_mlir.logical.analysis.terms import combine, uncast


class Match(NamedTuple):
    """Each of the `sought` keys equals its `listed` one. The listed side has no more rows."""

    sought: tuple[Expr, ...]
    listed: tuple[Expr, ...]


class CodedMatch(NamedTuple):
    """Two stored tables, `code == key`, that both hold at some key just where a `Match` does.

    A row of `sought` always has an entry. If nothing matches it, that is at a key of its own.
    """

    key: Index
    sought: Expr
    listed: Expr


def replace_matches(expr: Expr, new: Callable[[Match], Expr | None]) -> Expr:
    """The expression with `new(match)`, unless that is None, in the place of each match.

    The equalities of a product that join the same rows are one match.
    """
    if not isinstance(expr, Map) or len(expr.free) < 2:
        return expr
    if match := _as_match(expr):
        found = new(match)
        return expr if found is None else found if expr.op == EQUAL else Map(INVERT, (found,), BOOL)
    groups: dict[object, dict[Expr, Match]] = {}
    for arg in expr.args if expr.op in (AND, MULTIPLY) else ():
        test = uncast(arg)
        if isinstance(test, Map) and test.op == EQUAL and (match := _as_match(test)):
            groups.setdefault((match.sought[0].free, match.listed[0].free), {})[arg] = match
    done: dict[Expr, Expr] = {}
    for group in groups.values():
        sides = zip(*dict.fromkeys(group.values()), strict=True)
        found = new(Match(*(sum(side, ()) for side in sides)))
        done |= {arg: arg if found is None else cast(found, expr.dtype) for arg in group}
    args = [done.get(arg) or replace_matches(arg, new) for arg in expr.args]
    if tuple(args) == expr.args:
        return expr
    tests = set(done.values())
    args = [arg for k, arg in enumerate(args) if arg not in tests or arg not in args[:k]]
    return combine(expr.op, args) if done else Map(expr.op, tuple(args), expr.dtype)


def matches_in(expr: Expr) -> list[Match]:
    found: dict[Match, None] = {}
    replace_matches(expr, found.setdefault)
    return list(found)


def _as_match(expr: Expr) -> Match | None:
    if not is_join(expr) or keys_and_counter(expr):
        return None
    listed, sought = sorted(expr.args, key=lambda side: (row_count(side), sorted(side.free)))
    return Match((sought,), (listed,))


def as_stored(side: Expr, catalog: Catalog) -> Expr:
    """One side of an equality as a read of stored keys."""
    return side if stored_keys(side) else catalog.draft_shared(None, (), side)


def coded(match: Match, taken: Collection[Index], catalog: Catalog) -> CodedMatch | None:
    """Draft the tables of both sides, for an index that is not `taken`. None for too many rows."""
    rows, names = row_count(match.listed[0]), {index.name for index in taken}
    if not 0 < rows < 2**61:
        return None
    name = next(x for n in itertools.count() if (x := f"$key{n or ''}") not in names)
    key = Index(name, rows + 1)
    listed = [as_stored(side, catalog) for side in match.listed]
    places = {x: Index(f"{x.name}$", x.extent) for x in ordered_indices(listed[0])}
    dictionary = [rename_indices(side, places) for side in listed]

    def table(sides: tuple[Expr, ...], may_miss: bool) -> Expr:
        along = tuple(places.values())
        body = first_match([as_stored(x, catalog) for x in sides], dictionary, along, rows)
        codes = catalog.draft_shared(MINIMUM, along, body)
        if may_miss:
            codes = as_stored(apply(WHERE, apply(LESS, codes, rows), codes, -1), catalog)
        assert isinstance(codes, Access)
        catalog.joins.coded[codes.name] = min(catalog.joins.spread(x).largest for x in sides)
        return catalog.draft_shared(None, (), Map(EQUAL, (codes, IndexValue(key)), BOOL))

    # A listed NaN does not match itself, and must not meet the sought keys that match nothing.
    has_floats = any(side.dtype.kind == "f" for side in listed)
    return CodedMatch(key, table(match.sought, False), table(match.listed, has_floats))
