"""Sums a background that varies along the sum, and corrects it at a sparse operand's entries.

>>> try_rule(split_background, "y[i] = sum[j]((A[i,j] == 0) * x[j])", A="sparse", x="int64")
y[i] = sum[j](seal(where(A[i,j] != 0.0, seal(int64(A[i,j] == 0.0)) + -1, 0)) * x[j])
    + sum[j](1 * x[j])

No unstored entry is visited. The two terms may cancel, so a floating-point sum is only marked here,
and `accuracy.guard` expands it under a check.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Aggregate,
    Expr,
    Index,
    Map,
    children,
    with_children,
)
from galley_mlir.ir.operators import (
    ADD,
    AND,
    BOOL,
    EQUAL,
    INVERT,
    MULTIPLY,
    NEGATIVE,
    NOT_EQUAL,
    OR,
    WHERE,
)
from galley_mlir.logical.analysis.background import factors_with_background, sparing_splits
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.marks import FIRST_METHODS, SEAL, SPLIT, guarded, sealed
from galley_mlir.logical.analysis.separable import separated
from galley_mlir.logical.analysis.terms import combine, constant, is_map, operands
from galley_mlir.logical.rules.distribute import multiplied_out
from galley_mlir.logical.rules.lift_aggregates import lifted
from galley_mlir.logical.rules.normalize import normalized


def split_background(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    """The forms of a sum, or of an `any` or `all`, which counts the places that decide it."""
    if not is_map(node.body, MULTIPLY) and not any(
        sparing_splits(node.body, context.catalog, spanning=True)
    ):
        return  # the kernels count a constant background
    if node.op in (AND, OR) and node.dtype == BOOL:
        deciding = node.body if node.op == OR else apply(INVERT, node.body)
        ones = combine(MULTIPLY, [cast(x, INDEX_DTYPE) for x in operands(AND, deciding)])
        for count in split_background(Aggregate(ADD, node.indices, ones), context):
            yield apply(NOT_EQUAL if node.op == OR else EQUAL, count, 0)
    if node.op != ADD:
        return
    factors = mark_backgrounds(operands(MULTIPLY, node.body), context)
    if any(is_map(factor, SPLIT) for factor in factors):
        body, laws = combine(MULTIPLY, factors), context.laws
        if node.dtype.kind in "fc":
            yield guarded(Aggregate(ADD, node.indices, body), FIRST_METHODS)
        else:
            total = Aggregate(ADD, node.indices, open_splits(body))
            yield lifted(multiplied_out(total, laws), laws)


def mark_backgrounds(factors: Sequence[Expr], context: RuleContext) -> list[Expr]:
    """The factors, with those that read one sparse operand joined and marked as a `SPLIT`.

    Only a finite background that is not zero is marked. A sum is left to `distribute`.
    """
    marked, laws = list(factors), context.laws
    for group, (_, stored, background) in factors_with_background(factors, context.catalog):
        if any(is_map(x, ADD) or is_map(x, SEAL) or x not in marked for x in group):
            continue
        parts = separated(background, stored.free, laws)
        if parts is not None and laws.allow(partial(laws.values.is_finite, parts)):
            split = Map(SPLIT, (combine(MULTIPLY, group), stored, parts), parts.dtype)
            marked[marked.index(group[0])] = split
            marked = [x for x in marked if x not in group]
    return marked


def split_terms(split: Map, convert: Callable[[Expr], Expr] = lambda x: x) -> tuple[Expr, Expr]:
    """A `SPLIT` as a sparse term and its background. `convert` gives a sum another arithmetic."""
    value, stored, background = split.args
    negated = normalized(Map(NEGATIVE, (sealed(background),), split.dtype))
    excess = convert(Map(ADD, (sealed(value), negated), split.dtype))
    entries = Map(WHERE, (stored, excess, constant(0, excess.dtype)), excess.dtype)
    return sealed(entries), convert(_sealed_factors(background, stored.free))


def _sealed_factors(background: Expr, span: frozenset[Index]) -> Expr:
    if not span <= background.free:
        return sealed(background)
    return with_children(background, tuple(_sealed_factors(x, span) for x in children(background)))


def open_splits(product: Expr) -> Expr:
    """The product with each `SPLIT` among its factors written as a sum."""
    factors = operands(MULTIPLY, product)
    opened = [combine(ADD, split_terms(x)) if is_map(x, SPLIT) else x for x in factors]
    return combine(MULTIPLY, opened)
