"""How a logical plan holds a join: an equality of keys that is to cost only its matches.

    T[i,g]  = c[i] == g                             a table, with at most one entry in each row
    code[i] = min[j](where(c[i] == d[j], j, n))     the first match: a code for each key

Both are ordinary queries, which a back end should do without comparing every pair. All other joins
are products of tables: `c[i] == d[j]` is `any[g]((code_c[i] == g) & (code_d[j] == g))`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from galley_mlir.ir.build import apply, literal
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, Literal, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import (
    ADD,
    AND,
    BOOL,
    CAST,
    EQUAL,
    MINIMUM,
    MULTIPLY,
    NOT_EQUAL,
    SUBTRACT,
    WHERE,
)

_EXACT = 2**52
"""Below this, an index and its offset add up exactly, even in floating point."""


class Counting(NamedTuple):
    """One side of an equality that is just `index + offset`."""

    along: Index
    offset: int


class TableQuery(NamedTuple):
    """The parts of a query that is a table."""

    keys: Access
    counter: Counting


class FirstMatchQuery(NamedTuple):
    """The parts of a query that finds first matches. Each key is an access, maybe under casts."""

    sought: tuple[Expr, ...]
    listed: tuple[Expr, ...]
    """What each of `sought` must equal. These run along the query's reduced indices."""
    start: int
    """The number of the first listed place. The others follow in C order."""
    missing: int
    """The result where nothing matches, which is beyond every place."""


def is_join(expr: Expr) -> TypeGuard[Map]:
    """Whether it is an `==` or `!=` of two sides that each have an index of their own.

    `i == j + 1` is none, since it narrows a loop as it is.
    """
    if not isinstance(expr, Map) or len(expr.free) < 2 or expr.op not in (EQUAL, NOT_EQUAL):
        return False
    left, right = expr.args
    if left.free <= right.free or right.free <= left.free or left.dtype.kind == "c":
        return False
    return not (as_counter(left) and as_counter(right))


def as_counter(side: Expr) -> Counting | None:
    if len(side.free) != 1:
        return None
    is_float = side.dtype == np.float64
    if is_float and isinstance(side, Map) and side.op == CAST:
        side = side.args[0]
    (index,), found = side.free, _linear(side)
    if found is None or found[index] != 1:
        return None
    offset = found.get(None, 0)
    is_exact = abs(offset) < _EXACT and index.extent < (_EXACT if is_float else 2**62)
    return Counting(index, offset) if is_exact else None


def keys_and_counter(join: Map) -> tuple[Expr, Counting] | None:
    """The two sides of a join, if one of them is a counter."""
    for keys, other in (join.args, join.args[::-1]):
        if counter := as_counter(other):
            return keys, counter
    return None


def stored_keys(side: Expr) -> Access | None:
    """The tensor behind a side that only reads it, and widens its dtype."""
    while isinstance(side, Map) and side.op == CAST and np.can_cast(side.args[0].dtype, side.dtype):
        side = side.args[0]
    return side if isinstance(side, Access) else None


def as_table(query: LogicalQuery) -> TableQuery | None:
    """The parts of `T[rows, g] = keys[rows] == g`, whose indices may stand in any order."""
    body = query.body
    if query.op or not is_join(body) or body.op != EQUAL or len(body.free) < len(query.indices):
        return None
    sides = keys_and_counter(body)
    return TableQuery(keys, sides[1]) if sides and (keys := stored_keys(sides[0])) else None


def first_match(
    sought: Sequence[Expr], listed: Sequence[Expr], along: Sequence[Index], missing: int
) -> Expr:
    """The body whose minimum over `along` is the first place at which all the keys match."""
    tests = tuple(Map(EQUAL, pair, BOOL) for pair in zip(sought, listed, strict=True))
    place: Expr = IndexValue(along[0])
    for index in along[1:]:
        place = apply(ADD, apply(MULTIPLY, place, index.extent), IndexValue(index))
    found = tests[0] if len(tests) == 1 else Map(AND, tests, BOOL)
    return Map(WHERE, (found, place, literal(missing, INDEX_DTYPE)), INDEX_DTYPE)


def as_first_match(query: LogicalQuery) -> FirstMatchQuery | None:
    """The parts of the minimum of a `first_match`."""
    match query.body:
        case Map(op, (Map() as found, place, Literal(missing))) if op == WHERE:
            steps = _linear(place) if query.op == MINIMUM else None
        case _:
            return None
    if steps is None:
        return None
    stride, start = 1, steps.pop(None, 0)
    for index in reversed(query.reduced):
        if steps.pop(index, 0) != stride and index.extent != 1:
            return None
        stride *= index.extent
    pairs = []
    for test in found.args if found.op == AND else (found,):
        if not (is_join(test) and test.op == EQUAL and all(map(stored_keys, test.args))):
            return None
        pairs.append(test.args[:: 1 if test.args[0].free == {*query.indices} else -1])
    spans = [{*query.indices}, {*query.reduced}]
    if steps or start + stride > missing or any([x.free for x in p] != spans for p in pairs):
        return None
    sought, listed = zip(*pairs, strict=True)
    return FirstMatchQuery(sought, listed, start, int(missing))


def _linear(expr: Expr) -> dict[Index | None, int] | None:
    """An int64 formula as the factor of each index, with its constant under None."""
    if expr.dtype != INDEX_DTYPE:
        return None
    match expr:
        case IndexValue(index):
            return {index: 1}
        case Literal(value):
            return {None: int(value)}
        case Map(op, args) if op in (ADD, SUBTRACT):
            signs = [1] * len(args) if op == ADD else [1, -1]
        case Map(op, args) if op == MULTIPLY:
            signs = [math.prod(int(x.value) for x in args if isinstance(x, Literal))]
            args = tuple(x for x in args if not isinstance(x, Literal))
            if len(args) != 1:
                return None
        case _:
            return None
    total: dict[Index | None, int] = {}
    for sign, arg in zip(signs, args, strict=True):
        if (part := _linear(arg)) is None:
            return None
        for key, factor in part.items():
            total[key] = total.get(key, 0) + sign * factor
    return total
