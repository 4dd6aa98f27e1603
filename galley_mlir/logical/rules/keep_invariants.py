"""In a loop, stores the parts of a body that are the same in every pass, which then run once.

>>> from galley_mlir.logical.analysis.repeats import Repeats
>>> case = example("y[i] = sum[j](exp(A[i,j]) * B[i,j] * x[j])")
>>> catalog = Catalog(case.tensors, case.catalog.estimator, (), None, Repeats(frozenset("AB"), 30))
>>> query = keep_invariants(case.plan().queries[0], catalog)
>>> show(*(catalog.drafts[name].query for name in catalog.needed([query.body])), query)
$1[i,j] = exp(A[i,j]) * B[i,j]
y[i] = sum[j](x[j] * $1[i,j])

It pays when the part is costly, or reads several tensors. Only factors are regrouped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.queries.redo import redone_reads
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.analysis.catalog import CLEAR_GAIN, Catalog

_MOST_KEPT = 8
"""The most parts stored for one query, since each round prices the query anew."""


def keep_invariants(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    if catalog.repeats is None or catalog.is_invariant(query.body):
        return query
    for _ in range(_MOST_KEPT):
        limit = CLEAR_GAIN * catalog.price_of(query)
        for part, body in _keepings(query.body, catalog):
            other = replace(query, body=body)
            if catalog.price_of(other) + catalog.cost_of_storing(part) < limit:
                query = other
                break
        else:
            break
    return query


def _keepings(expr: Expr, catalog: Catalog) -> Iterator[tuple[Expr, Expr]]:
    """Each invariant part, the larger first, and `expr` with that part stored."""
    if not isinstance(expr, Map) or not expr.free:
        return
    if _can_keep(expr, catalog):
        yield expr, catalog.store(expr)
    elif terms.is_product(expr) and not (expr.op == ADD and expr.dtype.kind in "fc"):
        same = [arg for arg in expr.args if _can_keep(arg, catalog)]
        for free in sorted(dict.fromkeys(arg.free for arg in same), key=len, reverse=True):
            group = [arg for arg in same if arg.free <= free]
            if free and len(group) > 1:
                part = terms.combine(expr.op, group)
                rest = [arg for arg in expr.args if arg not in group]
                yield part, terms.combine(expr.op, [*rest, catalog.store(part)])
    for position, arg in enumerate(expr.args):
        for part, stored in _keepings(arg, catalog):
            yield part, terms.replace_argument(expr, position, stored)


def _can_keep(expr: Expr, catalog: Catalog) -> bool:
    return catalog.is_invariant(expr) and terms.reads_tensors(expr) and not redone_reads(expr)
