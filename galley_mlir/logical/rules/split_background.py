"""Sums a background that varies along the sum, and corrects it at a sparse operand's entries.

>>> try_rule(split_background, "y[i] = sum[j]((A[i,j] == 0) * x[j])", A="sparse", x="int64")
y[i] = sum[j](seal(where(A[i,j] != 0.0, seal(int64(A[i,j] == 0.0)) + -1, 0)) * x[j])
    + sum[j](1 * x[j])

No unstored entry is visited. The two terms may cancel, so a floating-point sum is only marked here,
and `accuracy.guard` expands it under a check.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from galley_mlir.ir.expr import Access, Aggregate, Expr, Map, accesses
from galley_mlir.ir.operators import ADD, MULTIPLY, NEGATIVE, WHERE
from galley_mlir.logical.analysis.background import background_splits, is_mostly_fill
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.marks import FIRST_METHODS, SEAL, SPLIT, guarded, sealed
from galley_mlir.logical.analysis.terms import combine, constant, is_map, operands
from galley_mlir.logical.rules.distribute import multiplied_out
from galley_mlir.logical.rules.lift_aggregates import lifted
from galley_mlir.logical.rules.normalize import normalized


def split_background(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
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
    marked: list[Expr] = []
    pending = list(factors)
    while pending:
        factor = pending.pop(0)
        for sparse, _, _ in background_splits(factor, context.catalog):
            group = [factor, *(x for x in pending if not set(sparse).isdisjoint(accesses(x)))]
            if (split := _as_split(group, sparse, context)) is not None:
                factor, pending = split, [x for x in pending if x not in group]
                break
        marked.append(factor)
    return marked


def _as_split(group: list[Expr], sparse: tuple[Access, ...], context: RuleContext) -> Expr | None:
    catalog, laws, value = context.catalog, context.laws, combine(MULTIPLY, group)
    if len(value.free) < 2 or any(is_map(x, ADD) or is_map(x, SEAL) for x in group):
        return None
    if catalog.annotate(value).fill == 0 and is_mostly_fill(value, catalog):
        return None
    parts = next((x for x in background_splits(value, catalog) if sparse[0] in x.sparse), None)
    if parts is None or not laws.allow(lambda: laws.values.is_finite(parts.background)):
        return None
    return Map(SPLIT, (value, parts.stored, parts.background), value.dtype)


def split_terms(split: Map, convert: Callable[[Expr], Expr] = lambda x: x) -> tuple[Expr, Expr]:
    """A `SPLIT` as a sparse term and its background. `convert` gives a sum another arithmetic."""
    value, stored, background = split.args
    negated = normalized(Map(NEGATIVE, (sealed(background),), split.dtype))
    excess = convert(Map(ADD, (sealed(value), negated), split.dtype))
    entries = Map(WHERE, (stored, excess, constant(0, excess.dtype)), excess.dtype)
    return sealed(entries), convert(sealed(background))


def open_splits(product: Expr) -> Expr:
    """The product with each `SPLIT` among its factors written as a sum."""
    factors = operands(MULTIPLY, product)
    opened = [Map(ADD, split_terms(x), x.dtype) if is_map(x, SPLIT) else x for x in factors]
    return combine(MULTIPLY, opened)
