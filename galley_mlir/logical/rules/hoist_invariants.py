"""Stores the parts of a body that a query would otherwise evaluate again and again.

>>> try_rule(hoist_invariants, "y[i] = sum[j](A[i,j] * exp(x[j]))", A="sparse", i=10**6)
$1[j] = exp(x[j])
y[i] = sum[j](A[i,j] * $1[j])

It pays when the part is costly or reads several tensors, and has far fewer entries than the query
has iterations. Factors may be regrouped, but never the terms of a floating-point difference.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from galley_mlir.ir.expr import Access, Expr, Index, Map, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.analysis.catalog import CLEAR_GAIN, Catalog
from galley_mlir.logical.analysis.products import is_tall_product
from galley_mlir.logical.costs import QUERY

_MOST_HOISTED = 8
"""The most parts stored for one query, since each round prices the query anew."""

_GATHERS_GAIN = 0.95
"""`CLEAR_GAIN` for several dense vectors, whose scattered reads cost more than their price."""


def hoist_invariants(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    if query.op == ADD and is_tall_product(sides := _two_sides(query.body), query.reduced, catalog):
        stored = (catalog.store(x) if isinstance(x, Map) else x for x in sides)
        return replace(query, body=terms.combine(MULTIPLY, stored))
    loops = frozenset(query.indices + query.reduced)
    cost = catalog.price_of(query)
    for _ in range(_MOST_HOISTED):
        if cost < 2 * QUERY:
            break
        for part, body in _hoistings(query.body, loops, catalog):
            hoisted = replace(query, body=body)
            remaining = catalog.price_of(hoisted)
            gain = _GATHERS_GAIN if _is_several_vectors(part, catalog) else CLEAR_GAIN
            if remaining + catalog.cost_of_storing(part) < gain * cost:
                query, cost = hoisted, remaining
                break
        else:
            break
    return query


def _is_several_vectors(part: Expr, catalog: Catalog) -> bool:
    read = set(accesses(part))
    return len(part.free) == 1 and len(read) > 1 and not any(map(catalog.is_sparse, read))


def _two_sides(body: Expr) -> list[Expr]:
    """A product as the factors that lie along the indices of its widest one, and the others."""
    factors = terms.operands(MULTIPLY, body)
    widest = max((x.free for x in factors), key=len)
    sides = [x for x in factors if x.free <= widest], [x for x in factors if not x.free <= widest]
    return [terms.combine(MULTIPLY, side) for side in sides if side]


def _hoistings(
    expr: Expr, loops: frozenset[Index], catalog: Catalog
) -> Iterator[tuple[Expr, Expr]]:
    """Each largest part that lacks a loop, and `expr` with that part stored."""
    if not isinstance(expr, Map) or not expr.free:
        return
    if expr.free < loops and terms.reads_tensors(expr):
        yield expr, catalog.store(expr)
        return
    # Regrouped, `X[i,j] - m[j] + c[j]` would lose a `c` that meets `m` first.
    is_difference = expr.op == ADD and expr.dtype.kind in "fc" and terms.is_subtraction(expr)
    if terms.is_product(expr) and not is_difference:
        for free in dict.fromkeys(arg.free for arg in expr.args):
            group = [arg for arg in expr.args if arg.free <= free]
            if not free or len(group) < 2 or len(loops - free) < _loops_to_gain(group, catalog):
                continue
            if terms.reads_tensors(part := terms.combine(expr.op, group)):
                rest = [arg for arg in expr.args if not arg.free <= free]
                yield part, terms.combine(expr.op, [*rest, catalog.store(part)])
    for position, arg in enumerate(expr.args):
        for part, stored in _hoistings(arg, loops, catalog):
            yield part, terms.replace_argument(expr, position, stored)


def _loops_to_gain(group: Sequence[Expr], catalog: Catalog) -> int:
    """How many loops the group must lack for storing it to pay.

    A kernel filters a sparse matrix about as fast as it reads a filtered one, so that takes two.
    """
    matrices = [x for x in group if isinstance(x, Access) and len(x.indices) > 1]
    return 2 if any(map(catalog.is_sparse, matrices)) else 1
