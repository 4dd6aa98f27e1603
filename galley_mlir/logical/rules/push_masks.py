"""Pushes a sparse mask into the aggregates whose results it wipes out.

>>> try_rule(push_masks, "S[i,j] = M[i,j] * exp(sum[d](Q[i,d] * K[j,d]))", M="sparse")
S[i,j] = M[i,j] * where(M[i,j] != 0.0, exp(sum[d](float64(M[i,j] != 0.0) * Q[i,d] * K[j,d])), 0.0)

The aggregate is then computed only where the mask has entries, though a blocking function stands
between them. The `where` hides the wrong values elsewhere, so the rewrite holds for any mask.
"""

from __future__ import annotations

from galley_mlir.ir.algebra import annihilates, bounds, identity
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import Aggregate, Expr, Literal, Map
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD, BOOL, INVERT, MULTIPLY, WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import is_guarded

_DENSEST_MASK = 0.1
"""The largest share of entries in a mask that repays walking it in place of a dense loop."""

_DENSEST_REDONE = 0.5
"""The same beside a guarded sum, which may be evaluated as written, so gains by any mask."""


def push_masks(node: Expr, context: RuleContext) -> Expr:
    """Use the sparsest argument of the node that masks an aggregate in another."""
    if not isinstance(node, Map) or not terms.has_aggregate(node):
        return node
    catalog = context.catalog
    densest = _DENSEST_REDONE if any(map(is_guarded, node.args)) else _DENSEST_MASK
    candidates = [k for k, x in enumerate(node.args) if x.free and not terms.has_aggregate(x)]
    for position in sorted(candidates, key=lambda k: catalog.density(node.args[k])):
        fill = catalog.annotate(node.args[position]).fill
        if fill is None or fill != fill or catalog.density(node.args[position]) > densest:
            continue
        masked = _mask_by(node, position, fill, context.laws)
        if masked is not node:
            return masked
    return node


def _mask_by(node: Map, position: int, fill: Scalar, laws: Laws) -> Expr:
    if node.op == WHERE:
        if position != 0:
            return node
        condition, branch = node.args[0], 2 if fill else 1
        needed = Map(INVERT, (condition,), BOOL) if fill else condition
        masked = _restrict(node.args[branch], needed)
        return node if masked is node.args[branch] else terms.replace_argument(node, branch, masked)
    needed = terms.differs_from(node.args[position], fill)
    args = [_restrict(arg, needed) for arg in node.args]
    if tuple(args) == node.args or not wipes_out(node, position, fill, laws):
        return node
    if not node.op.associative:
        inside = Map(node.op, tuple(args), node.dtype)
        return Map(WHERE, (needed, inside, Literal(fill)), node.dtype)
    is_repeated = False
    for k, new in enumerate(args):
        is_sum = isinstance(new, Aggregate) and new.op == for_dtype(ADD, new.dtype)
        is_zero_elsewhere = is_sum and terms.filters_by_multiplying(node.op, node.dtype)
        if new is not node.args[k] and not is_zero_elsewhere:
            args[k] = Map(WHERE, (needed, new, Literal(fill)), node.dtype)
        is_repeated |= new is not node.args[k] and is_zero_elsewhere
    if is_repeated and args[position] == cast(needed, node.dtype):  # zeros and ones, now in a sum
        del args[position]
    return args[0] if len(args) == 1 else Map(node.op, tuple(args), node.dtype)


def wipes_out(node: Map, position: int, fill: Scalar, laws: Laws) -> bool:
    """Whether the node equals `fill` wherever the argument at `position` does."""
    is_zero_of_two = fill == 0 and node.dtype != BOOL and len(node.args) == 2
    if fill.dtype != node.dtype or not (node.op.associative or is_zero_of_two):
        return False
    if annihilates(node.op, position, fill, lambda: UNBOUNDED):
        return True
    others = terms.other_arguments(node, position)
    rest = others[0] if len(others) == 1 else terms.combine(node.op, others)
    return terms.usually_annihilates(node.op, position, fill) and laws.allow(
        lambda: laws.values.proves(
            lambda of: annihilates(node.op, position, fill, lambda: bounds(rest, of))
        )
    )


def _restrict(expr: Expr, needed: Expr) -> Expr:
    """An expression that equals `expr` wherever `needed` holds."""
    if isinstance(expr, Map):
        args = tuple(_restrict(arg, needed) for arg in expr.args)
        return expr if args == expr.args else Map(expr.op, args, expr.dtype)
    if not isinstance(expr, Aggregate) or not needed.free <= expr.free:
        return expr
    dtype = expr.dtype
    if expr.op == for_dtype(ADD, dtype):
        times, mask = for_dtype(MULTIPLY, dtype), cast(needed, dtype)
        if mask in terms.operands(times, expr.body):
            return expr
        return Aggregate(expr.op, expr.indices, terms.combine(times, [mask, expr.body]))
    neutral = identity(expr.op, dtype)
    if neutral is None or (isinstance(expr.body, Map) and expr.body.args[0] == needed):
        return expr
    body = Map(WHERE, (needed, expr.body, Literal(neutral)), dtype)
    return Aggregate(expr.op, expr.indices, body)
