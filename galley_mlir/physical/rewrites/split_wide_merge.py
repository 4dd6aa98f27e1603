"""Stores a part of a body that merges too many sparse operands at once.

MLIR's sparsifier writes a loop nest for each case of a merge, that is for each set of operands that
may be present. So compile time doubles with each term of a sum.

>>> from tests.physical.examples import rewritten
>>> terms = dict.fromkeys("abcde", "sparse")
>>> rewritten(split_wide_merge, "y[i] = a[i] + b[i] + c[i] + d[i] + e[i]", **terms)
y$1[i] = a[i] + b[i] + c[i] + d[i]
y[i] = y$1[i] + e[i]
"""

from __future__ import annotations

from collections.abc import Iterator, Set

from galley_mlir.ir.expr import Access, Expr, Index, Map, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import WHERE
from galley_mlir.physical.rewrites.context import RewriteContext, Split

MOST_MERGE_CASES = 15


def split_wide_merge(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    if context.is_all_dense:
        return query
    absent = {x for x in accesses(query.body) if not context.traits[x.name].format.is_dense}
    absent.difference_update(_required(query.body, context) if context.tuned else ())
    return context.store(query, _cases(query.body, context, absent)[1])


def _required(expr: Expr, context: RewriteContext) -> Iterator[Expr]:
    """The nodes that must all differ from their fills for the expression to."""
    yield expr
    if isinstance(expr, Map):
        _, drivers, annihilating = context.supports[expr]
        for position in drivers if annihilating or len(drivers) == 1 else ():
            yield from _required(expr.args[position], context)


def _cases(
    expr: Expr, context: RewriteContext, absent: Set[Access], is_masked: bool = False
) -> tuple[int, Expr | None]:
    """The number of cases in the expression's merge, and a part to store if there are too many.

    `absent` are the operands that may have no entry at a point that the loops reach.
    """
    if not isinstance(expr, Map) or len(set(accesses(expr))) <= 1:
        return 1, None
    support = context.supports[expr]
    cases = 1
    largest: tuple[int, Expr] = (0, expr)
    is_masked = is_masked or support.fill is not None or expr.op == WHERE
    for position, arg in enumerate(expr.args):
        own, part = _cases(arg, context, absent, is_masked)
        if part is not None:
            return own, part
        may_be_absent = not absent.isdisjoint(accesses(arg))
        needed = support.annihilating and position in support.drivers
        cases *= own + (may_be_absent and not needed)
        if not is_masked or _listed(arg, context) == arg.free:  # else, stored alone, it is dense
            largest = max(largest, (own, arg), key=lambda pair: pair[0])
    if support.drivers and not support.annihilating:
        cases = max(cases - 1, 1)
    return cases, largest[1] if cases > MOST_MERGE_CASES and largest[0] > 1 else None


def _listed(expr: Expr, context: RewriteContext) -> frozenset[Index]:
    """The indices along which the expression has entries only where stored operands do."""
    if context.fill(expr) is None:
        return frozenset()
    if not isinstance(expr, Map):
        return expr.free
    _, drivers, annihilating = context.supports[expr]
    sides = [_listed(expr.args[position], context) for position in drivers] or [expr.free]
    return frozenset.union(*sides) if annihilating else frozenset.intersection(*sides)
