"""Takes an expression apart into stored entries over a background.

The background is the value where its sparse parts hold their fills: `abs(-m[j])` for
`abs(X[i,j] - m[j])`. It reads only tensors of fewer indices, so it costs little to keep and, as a
rule, to aggregate.

>>> case = example("J[i,j] = where(i == j, 1, F[i,j] / (d[i] + d[j] - F[i,j]))", F="sparse")
>>> show(*next(background_splits(case.expr, case.catalog, spanning=True))[1:])
(i == j) | (F[i,j] != 0.0)
0.0 / (d[i] + d[j])
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from galley_mlir.ir.algebra import annihilates, fold
from galley_mlir.ir.expr import Access, Expr, Index, Literal, Map, accesses, children, walk
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.operators import ADD, BOOL, MULTIPLY, OR, SUBTRACT, WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.ir.queries.redo import OR_ELSE
from galley_mlir.logical.analysis.annotator import Annotator
from galley_mlir.logical.analysis.terms import combine, differs_from

DENSEST = 0.1
"""A part with a larger share of stored entries is not worth a split."""

_LEAST_GAIN = 4
"""How many times fewer entries a split must leave to visit."""

_MOST_MERGED = 6
"""The most reads of several sparse parts in a split. Each doubles the size of the kernel."""


class BackgroundSplit(NamedTuple):
    """An expression is `background` wherever `stored`, a test of its `sparse` parts, is false."""

    sparse: tuple[Expr, ...]
    stored: Expr
    background: Expr


def is_mostly_fill(expr: Expr, catalog: Annotator) -> bool:
    return catalog.density(expr) <= DENSEST


def background_splits(
    expr: Expr, catalog: Annotator, *, spanning: bool = False
) -> Iterator[BackgroundSplit]:
    """A split for each set of indices that sparse parts have. `expr` holds no aggregate.

    The background lacks one of those indices. With `spanning` it may have them all, as
    `u[i] * v[j]` does, if no one tensor in it has.
    """
    groups: dict[frozenset[Index], list[Expr]] = {}
    for part in _sparse_parts(expr, catalog):
        groups.setdefault(part.free, []).append(part)
    for span, parts in groups.items():
        # One part may be enough, as the mask in `where(M[i,j], A[i,j], x[j])` is.
        choices = [[part] for part in dict.fromkeys(parts)]
        masks = [part for part in parts if part.dtype == BOOL]
        choices += [x for x in (masks, parts) if len(set(x)) > 1 and len(x) <= _MOST_MERGED]
        for chosen in choices:
            split = split_on(expr, chosen, catalog)
            background = split.background
            reads = accesses(background) if spanning and len(span) > 1 else [background]
            is_whole = set(parts).isdisjoint(walk(background))
            if is_whole and not any(span <= x.free for x in reads):
                yield split
                break


def split_on(expr: Expr, parts: Sequence[Expr], catalog: Annotator) -> BackgroundSplit:
    fills = {part: Literal(catalog.annotate(part).fill) for part in parts}
    stored = combine(OR, [_is_stored(part, fill) for part, fill in fills.items()])
    return BackgroundSplit(tuple(fills), stored, at_fills(expr, fills))


def sparing_splits(
    expr: Expr, catalog: Annotator, *, spanning: bool = False
) -> Iterator[BackgroundSplit]:
    """The splits whose background varies, and is most of what a kernel would visit."""
    for split in background_splits(expr, catalog, spanning=spanning):
        if split.background.free and _spares(split, expr, catalog):
            yield split


def _spares(split: BackgroundSplit, expr: Expr, catalog: Annotator) -> bool:
    return _LEAST_GAIN * catalog.density(split.stored) <= catalog.density(expr)


def factors_with_background(
    factors: Sequence[Expr], catalog: Annotator
) -> Iterator[tuple[list[Expr], BackgroundSplit]]:
    """Each group of a product's factors that read the same sparse parts, and the group's split.

    A group that is sparse with a fill of zero is left out.
    """
    for position, factor in enumerate(factors):
        for sparse, _, _ in background_splits(factor, catalog, spanning=True):
            group = [x for x in factors[position:] if not set(sparse).isdisjoint(walk(x))]
            value = combine(MULTIPLY, group)
            splits = background_splits(value, catalog, spanning=True) if len(value.free) > 1 else ()
            for split in (x for x in splits if sparse[0] in x.sparse):
                if catalog.annotate(value).fill != 0 or _spares(split, value, catalog):
                    yield group, split


def _is_stored(part: Expr, fill: Literal) -> Expr:
    return differs_from(part, fill.value) if fill.value == fill.value else differs(part, fill)


def _sparse_parts(expr: Expr, catalog: Annotator, is_root: bool = True) -> list[Expr]:
    """The sparse operands, or a join of them where that is sparse along more indices."""
    found = catalog.sparse_parts.get((expr, is_root)) if expr.free else []
    if found is None:
        found = catalog.sparse_parts[expr, is_root] = _find_sparse_parts(expr, catalog, is_root)
    return found


def _find_sparse_parts(expr: Expr, catalog: Annotator, is_root: bool) -> list[Expr]:
    if isinstance(expr, Access):
        is_sparse = catalog.is_sparse(expr) and is_mostly_fill(expr, catalog)
        return [expr] if is_sparse and catalog.annotate(expr).fill is not None else []
    parts = [part for arg in children(expr) for part in _sparse_parts(arg, catalog, False)]
    is_join = isinstance(expr, Map) and len(expr.free) > 1 and not is_root
    if is_join and all(part.free < expr.free for part in parts):
        fill, scalars = catalog.annotate(expr).fill, (x for x in accesses(expr) if not x.indices)
        # A fill that follows a scalar's value is only a guess here.
        is_known = fill is not None and (fill == 0 or not any(scalars))
        if is_known and _is_narrower(expr, parts, catalog):
            parts = [expr]
    return parts


def _is_narrower(expr: Expr, parts: list[Expr], catalog: Annotator) -> bool:
    least = min([DENSEST, *(DENSEST * catalog.density(part) for part in parts)])
    return catalog.density(expr) <= least


def masked(mask: Expr, value: Expr, elsewhere: Expr) -> Expr:
    """`where(mask, value, elsewhere)`, in which `value` no longer tests the mask."""
    value = at_fills(value, {mask: Literal(np.True_)})
    return value if value == elsewhere else Map(WHERE, (mask, value, elsewhere), value.dtype)


def at_fills(expr: Expr, fills: Mapping[Expr, Literal]) -> Expr:
    """The expression with these parts at their fills, and with what that settles worked out."""
    if expr in fills or not isinstance(expr, Map):
        return fills.get(expr, expr)
    args = tuple(at_fills(arg, fills) for arg in expr.args)
    known = {k: arg.value for k, arg in enumerate(args) if isinstance(arg, Literal)}
    if len(known) == len(args):
        return Literal(fold(expr.op, list(known.values()), expr.dtype))
    if expr.op == WHERE and (0 in known or args[1] == args[2]):
        return args[1 if known.get(0) else 2]
    for position, value in known.items():
        # An unstored zero annihilates even NaN.
        is_plain = expr.op.associative and (value == 0 or expr.dtype.kind == "b")
        if is_plain and annihilates(expr.op, position, value, lambda: UNBOUNDED):
            return args[position]
    if expr.op == OR_ELSE and 0 in known:
        return args[1]
    if expr.op in (ADD, OR):
        return combine(expr.op, [x for k, x in enumerate(args) if k not in known or known[k] != 0])
    if expr.op == SUBTRACT and known.get(1) == 0:
        return args[0]
    return Map(expr.op, args, expr.dtype)
