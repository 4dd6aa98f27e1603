"""Computes a sparse change to a dense tensor at the changed entries alone.

`min(d[j], D[j])` is `d[j]` wherever `D` holds its fill, if that is infinity. So the result starts
as `d`, the *base*, and the kernel's loops follow `D`. The launch takes over the base's buffer where
it can, and else copies it. A zero of the base keeps its sign where nothing is added to it.
Likewise `where(u == t, v[j], P[u,j])` starts as `P`, and its loop over `u` is narrowed to `t`.

>>> from tests.physical.examples import rewritten
>>> rewritten(update_base, "y[i] = x[i] + a[i] + b[i]", a="sparse", b="sparse")
x[i] + (a[i] + b[i]), starting from x
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.expr import Access, Expr, Map, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import MULTIPLY, SUBTRACT, WHERE
from galley_mlir.ir.support import Support
from galley_mlir.physical.rewrites.comparisons import sets_one_place
from galley_mlir.physical.rewrites.context import RewriteContext
from galley_mlir.physical.rewrites.fold_constants import fold_constants
from galley_mlir.physical.rewrites.specialize import Specialized, specialize


def update_base(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Specialized:
    if query.op is not None or not context.tuned or not isinstance(query.body, Map):
        return query
    if context.is_all_dense and not sets_one_place(query.body):
        return query
    for base in dict.fromkeys(accesses(query.body)):
        is_whole = base.free == set(query.indices) and context.traits[base.name].format.is_dense
        if not is_whole or context.fill(base) is not None:
            continue
        update = fold_constants(replace(query, body=_with_base_on_top(query.body, base)), context)
        if isinstance(update, LogicalQuery) and (at := _change(update.body, base, context)) >= 0:
            # The loops pass over what they take for the body's fill, which here is the base.
            context.supports[update.body] = Support(query.dtype.type(0), (at,), False)
            nest, constants = specialize(update, context)
            read = base.name, tuple(map(nest.indices.index, base.indices))
            number = [use[:2] for use in nest.uses].index(read)
            return Specialized(replace(nest, base=number), constants)
    return query


def _with_base_on_top(body: Map, base: Access) -> Map:
    """Regroup `op(op(base, a), b)` as `op(base, op(a, b))`, if the operator allows it."""

    def terms(expr: Expr) -> list[Expr]:
        if isinstance(expr, Map) and expr.op == body.op and base in accesses(expr):
            return [term for arg in expr.args for term in terms(arg)]
        return [expr]

    found = terms(body)
    if not (body.op.associative and body.op.commutative) or len(found) < 3 or base not in found:
        return body
    found.remove(base)
    return Map(body.op, (base, Map(body.op, tuple(found), body.dtype)), body.dtype)


def _change(body: Expr, base: Access, context: RewriteContext) -> int:
    """The position of a sparse argument or a test at whose fill the body is the base, or -1."""
    if not isinstance(body, Map) or base.dtype != body.dtype:
        return -1
    if context.is_all_dense:
        return 0 if body.args[2] == base and context.fill(body.args[0]) is not None else -1
    for position, arg in enumerate(body.args):
        fill = context.fill(arg)
        if fill is None or all(context.traits[x.name].format.is_dense for x in accesses(arg)):
            continue
        if body.op == WHERE:
            is_kept = position == 0 and body.args[1 if fill else 2] == base
        elif len(body.args) != 2 or body.args[1 - position] != base:
            is_kept = False
        elif body.op == SUBTRACT:
            is_kept = position == 1 and fill == 0
        else:
            # A complex infinity times one has a NaN.
            is_exact = body.op.commutative and (body.op, body.dtype.kind) != (MULTIPLY, "c")
            neutral = identity(body.op, body.dtype) if is_exact else None
            is_kept = neutral is not None and same_value(fill, neutral)
        if is_kept:
            return position
    return -1
