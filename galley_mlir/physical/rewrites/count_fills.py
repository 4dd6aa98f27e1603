"""Counts a background that is one value, the body's fill, which is known only at this stage.

A kernel skips entries that equal the body's fill, which is right only when that is the aggregate's
identity. Otherwise one query aggregates the other entries, one counts them, and the last adds the
fill once for each entry that is left. Below, the fill is 1 and a row has 1000 entries.

>>> from tests.physical.examples import rewritten
>>> rewritten(count_fills, "y[i] = sum[j](exp(A[i,j]))", A="sparse")
y$1[i] = sum[j](unless_fill(exp(A[i,j]), 1.0, 0.0))
y$2[i] = sum[j](differs(exp(A[i,j]), 1.0))
y[i] = with_fills(y$1[i], y$2[i], 1.0, 1000)

A minimum or a maximum needs none of that where the traits show that every fiber has a fill. It
starts from the fill, which then serves as its identity.

The rewrite goes by values, so it holds whatever is stored. Kernels take literals as arguments.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from galley_mlir.ir.algebra import same_value
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, Literal, Map
from galley_mlir.ir.inequality import spelt_out
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, NOT_EQUAL, WHERE
from galley_mlir.ir.support import NO_SUPPORT
from galley_mlir.logical.analysis.counting import complete
from galley_mlir.physical.rewrites.context import RewriteContext, Split


def count_fills(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    fill, neutral = context.fill(query.body), context.identity
    if query.op is None or fill is None or same_value(fill, neutral):
        return query
    total = math.prod(index.extent for index in query.reduced)
    may_repeat_fill = query.op.idempotent and context.tuned and query.dtype.kind in "iuf"
    if may_repeat_fill and _most_entries(query.body, query.reduced, context) < total:
        context.identity = fill
        return query
    # The partial results need not be repeated along indices that the body lacks.
    kept = tuple(index for index in query.indices if index in query.body.free)
    is_nan = bool(fill != fill)
    others = Map(_UNLESS_FILL[is_nan], (query.body, Literal(fill), Literal(neutral)), query.dtype)
    ones = Map(_DIFFERS[is_nan], (query.body, Literal(fill)), INDEX_DTYPE)
    rest = LogicalQuery(context.fresh_name(), kept, query.op, query.reduced, others)
    count = LogicalQuery(context.fresh_name(), kept, ADD, query.reduced, ones)
    results = Access(rest.name, kept, rest.dtype), Access(count.name, kept, count.dtype)
    body = complete(query.op, *results, Literal(fill), total)
    return Split((rest, count, replace(query, op=None, reduced=(), body=body)))


def _most_entries(expr: Expr, reduced: tuple[Index, ...], context: RewriteContext) -> float:
    """A bound from traits on the places along `reduced` at which `expr` differs from its fill."""
    if isinstance(expr, Access) and expr.indices and context.fill(expr) is not None:
        traits = context.traits[expr.name]
        by_index = zip(expr.indices, traits.skew, strict=False)
        classes = [traits.size_class, *(x for index, x in by_index if index not in reduced)]
        return 2 ** min(classes) * math.prod(x.extent for x in reduced if x not in expr.free)
    support = context.supports.get(expr, NO_SUPPORT)
    if not isinstance(expr, Map) or support.fill is None or not support.drivers:
        return math.inf
    parts = [_most_entries(expr.args[k], reduced, context) for k in support.drivers]
    return min(parts) if support.annihilating else sum(parts)


def _test(is_nan: bool, value: Expr, fill: Expr) -> Expr:
    """Whether a value differs from the fill. One comparison tells, unless the fill is NaN."""
    return spelt_out(value, fill) if is_nan else apply(NOT_EQUAL, value, fill)


def _one_unless_fill(is_nan: bool, value: Expr, fill: Expr) -> Expr:
    return cast(_test(is_nan, value, fill), INDEX_DTYPE)


def _unless_fill(is_nan: bool, value: Expr, fill: Expr, neutral: Expr) -> Expr:
    return apply(WHERE, _test(is_nan, value, fill), value, neutral)


_DIFFERS, _UNLESS_FILL = (
    [derived_operator(name, arity, partial(body, x), key=f"{name}({x})") for x in (False, True)]
    for name, arity, body in (("differs", 2, _one_unless_fill), ("unless_fill", 3, _unless_fill))
)
"""Each for a fill that is a number, and for one that is NaN."""
