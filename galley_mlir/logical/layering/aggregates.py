"""Rewrites an aggregate or a top-k as a formula of others, whose backgrounds are simpler.

The search has its own forms for most backgrounds. These two come first, since they make the result
a formula, which may have a background in its turn.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from galley_mlir.ir import operators as ops
from galley_mlir.ir.algebra import identity
from galley_mlir.ir.build import cast, literal
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Aggregate,
    Expr,
    Literal,
    Map,
    Sweep,
    children,
    walk,
    with_children,
)
from galley_mlir.logical.analysis.background import (
    BackgroundSplit,
    at_fills,
    background_splits,
    masked,
)
from galley_mlir.logical.analysis.counting import MOST_COUNTED, complete_to
from galley_mlir.logical.analysis.terms import combine, is_map, operands, uncast
from galley_mlir.logical.layering import survey
from galley_mlir.stats import dense_size

Name: TypeAlias = Callable[[Expr], Expr]
"""Takes in an aggregate or a sweep, and gives the pointwise expression that reads its result."""

_MOST_CONDITIONS = 2
_TRUTHS = literal(True, ops.BOOL), literal(False, ops.BOOL)


def by_cases(node: Aggregate | Sweep, split: BackgroundSplit, name: Name) -> Expr | None:
    """The node once for each kind of row, if its background then has fewer indices.

    So `max[j](where(z[i], A[i,j] - u[j], A[i,j] - v[j]))` is a choice between two maxima.
    """
    (body, *scalars), span, background = children(node), split.stored.free, split.background
    along = node.indices if isinstance(node, Aggregate) else (node.index,)
    for index in (x for x in along if x in span and span <= background.free):
        tests = (x.args[0] for x in walk(background) if is_map(x, ops.WHERE))
        conditions = [x for x in dict.fromkeys(tests) if x.free and index not in x.free]
        if not 0 < len(conditions) <= _MOST_CONDITIONS:
            continue
        choices = itertools.product(_TRUTHS, repeat=len(conditions))
        cases = (at_fills(background, dict(zip(conditions, x, strict=True))) for x in choices)
        if any(span <= case.free for case in cases):
            continue
        inner = replace(node, indices=(index,)) if isinstance(node, Aggregate) else node
        bodies = (at_fills(body, {conditions[0]: truth}) for truth in _TRUTHS)
        sides = (name(with_children(inner, (each, *scalars))) for each in bodies)
        chosen = Map(ops.WHERE, (conditions[0], *sides), node.dtype)
        if isinstance(node, Aggregate) and (others := tuple(x for x in along if x != index)):
            return name(Aggregate(node.op, others, chosen))
        return chosen
    return None


def by_counts(node: Aggregate, surveyed: survey.Survey, name: Name) -> Expr | None:
    """The aggregate of the stored entries, completed by a count of the places that a mask leaves.

    It is for a large result, such as the maxima in `max[i](where(c[i] == g, A[i,j], -inf))`, and
    for any with such a `where`, which the search does not count through.
    """
    op, reduced, body = node.op, node.indices, node.body
    most, neutral = math.prod(index.extent for index in reduced), identity(op, node.dtype)
    is_large = len(node.free) > 1 and dense_size(node.free) >= survey.LEAST_CELLS
    if neutral is None or not 0 < most <= MOST_COUNTED or surveyed.nnz(body) < survey.LEAST_CELLS:
        return None
    for _, stored, background in background_splits(body, surveyed):
        masks, value = _masks_and_value(background, node, Literal(neutral))
        has_where = bool(masks) and is_map(background, ops.WHERE)
        is_flat = value.free.isdisjoint(reduced) and not stored.free.isdisjoint(reduced)
        if not is_flat or not background.free or not (is_large or has_where):
            continue
        entries = masked(stored, body, Literal(neutral))
        if survey.LEAST_RATIO * surveyed.nnz(entries) > surveyed.nnz(body):
            continue
        ones = [cast(mask, INDEX_DTYPE) for mask in (stored, *masks)]
        count = name(Aggregate(ops.ADD, reduced, combine(ops.MULTIPLY, ones)))
        total: Expr = literal(most, INDEX_DTYPE)
        if masks:
            total = name(Aggregate(ops.ADD, reduced, combine(ops.MULTIPLY, ones[1:])))
        return complete_to(op, name(replace(node, body=entries)), count, value, total, most)
    return None


def _masks_and_value(
    background: Expr, node: Aggregate, neutral: Literal
) -> tuple[list[Expr], Expr]:
    """A background as a value where some masks all hold, and the aggregate's identity elsewhere."""
    if is_map(background, ops.WHERE) and background.args[2] == neutral:
        return [background.args[0]], background.args[1]
    factors = operands(ops.MULTIPLY, background) if node.op == ops.ADD else ()
    masks = [x for x in factors if uncast(x).dtype == ops.BOOL and x.free & {*node.indices}]
    if not masks:
        return [], background
    rest = [x for x in factors if x not in masks] or [literal(1, node.dtype)]
    return list(map(uncast, masks)), combine(ops.MULTIPLY, rest)
