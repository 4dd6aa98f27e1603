"""Takes an aggregate through the keys of a join, so that it need not visit the matching pairs.

>>> try_rule(join_keys, "y[i] = max[j](where(c[i] == c[j], x[j], -inf))", c="int64")
$1[j] = min[i$](where(c[j] == c[i$], i$, 1000))
$2[j,$key] = $1[j] == $key
y[i] = max[j,$key](where($2[j,$key] & $2[i,$key], x[j], -inf))
$1[j] = min[i$](where(c[j] == c[i$], i$, 1000))
$2[j,$key] = $1[j] == $key
y[i] = sum[$key](where($2[i,$key], max[j](where($2[j,$key], x[j], -inf)), 0.0))

The first form is for a body that is the aggregate's identity wherever the keys differ. If it is a
product, the search can then sum each side on its own. The second is for any body that meets one
side's rows only in the equality: it is aggregated once a key, and each row looks its result up.
"""

from __future__ import annotations

from collections.abc import Iterator

from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import Aggregate, Expr, Literal, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, AND, BOOL, MULTIPLY, WHERE
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.matches import (
    CodedMatch,
    Match,
    coded,
    matches_in,
    replace_matches,
)
from galley_mlir.logical.analysis.terms import combine, constant, is_product, operands, uncast

_MOST_TRIED = 2
"""The most matches of a body that are tried first. Each form offers the others again."""


def join_keys(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    if not context.catalog.joins.within(node.body):
        return
    for match in matches_in(node.body)[:_MOST_TRIED]:
        if tables := coded(match, node.body.free, context.catalog):
            both = _with(node.body, match, Map(AND, tables[1:], BOOL))
            if (body := if_required(both, node.op, tables.sought)) is not None:
                yield Aggregate(node.op, (*node.indices, tables.key), body)
            yield from _once_a_key(node, match, tables, context.laws)


def _with(body: Expr, match: Match, test: Expr) -> Expr:
    return replace_matches(body, lambda found: test if found == match else None)


def if_required(body: Expr, over: Operator, test: Expr) -> Expr | None:
    """The body with its conditions as factors, if it is the identity wherever the test fails."""
    neutral, times = identity(over, body.dtype), for_dtype(MULTIPLY, body.dtype)
    if neutral is None:
        return None
    match body:
        case Map(op, (condition, _, Literal(otherwise))) if op == WHERE:
            is_required = test in operands(AND, condition) and same_value(otherwise, neutral)
            return body if is_required else None
    factors: list[Expr] = []
    for factor in operands(times, body):
        tests = operands(AND, uncast(factor)) if uncast(factor).dtype == BOOL else ()
        factors += [cast(x, body.dtype) for x in tests] or [factor]
    return combine(times, factors) if neutral == 0 and cast(test, body.dtype) in factors else None


def _once_a_key(node: Aggregate, match: Match, tables: CodedMatch, laws: Laws) -> Iterator[Expr]:
    dtype, key = node.dtype, tables.key
    sides = [(tables.sought, tables.listed)]
    if all(side.dtype.kind != "f" for side in match.listed):  # or a NaN's row would find nothing
        sides.append((tables.listed, tables.sought))
    for rows, other in sides:
        body = _with(node.body, match, other)
        inner = tuple(index for index in node.indices if index not in rows.free)
        own, outside = rows.free - other.free, list[Expr]()
        if inner and is_product(body) and body.free & own and laws.can_factor(body, node.op):
            outside, times = [x for x in body.args if x.free.isdisjoint((*inner, key))], body.op
            body = combine(times, [x for x in body.args if x not in outside])
        if inner and body.free.isdisjoint(own):
            found = Map(WHERE, (rows, Aggregate(node.op, inner, body), constant(0, dtype)), dtype)
            lookup: Expr = Aggregate(for_dtype(ADD, dtype), (key,), found)
            lookup = combine(times, [*outside, lookup]) if outside else lookup
            outer = tuple(index for index in node.indices if index in rows.free)
            yield Aggregate(node.op, outer, lookup) if outer else lookup
