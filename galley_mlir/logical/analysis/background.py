"""Finds an expression's background, for the rules `count_background` and `split_background`.

The background is the value where a sparse operand holds its fill: `abs(-m[j])` for
`abs(X[i,j] - m[j])`. It has fewer indices, so it costs little to sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from galley_mlir.ir.algebra import annihilates, fold
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses
from galley_mlir.ir.operators import ADD, OR, WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.terms import combine, differs_from

DENSEST = 0.1
"""An operand with a larger share of stored entries is not worth a split."""

_MOST_MERGED = 4
"""The most reads of several sparse operands in a split. Each doubles the size of the kernel."""


class BackgroundSplit(NamedTuple):
    """An expression equals `background` wherever `stored` is false."""

    sparse: tuple[Access, ...]
    stored: Expr
    background: Expr


def is_mostly_fill(expr: Expr, catalog: Catalog) -> bool:
    return catalog.density(expr) <= DENSEST


def background_splits(expr: Expr, catalog: Catalog) -> Iterator[BackgroundSplit]:
    """A split for each set of indices that sparse operands have. `expr` holds no aggregate."""
    groups: dict[object, dict[Access, Literal]] = {}
    for access in accesses(expr):
        if access.indices and catalog.is_sparse(access) and is_mostly_fill(access, catalog):
            fill = catalog.annotate(access).fill
            if fill is not None and fill == fill:
                groups.setdefault(access.free, {})[access] = Literal(fill)
    for fills in groups.values():
        if len(fills) > 1 and sum(x in fills for x in accesses(expr)) > _MOST_MERGED:
            continue
        background = _at_fills(expr, fills)
        if not next(iter(fills)).free <= background.free:
            stored = combine(OR, [differs_from(x, fill.value) for x, fill in fills.items()])
            yield BackgroundSplit(tuple(fills), stored, background)


def _at_fills(expr: Expr, fills: dict[Access, Literal]) -> Expr:
    if not isinstance(expr, Map):
        return fills.get(expr, expr) if isinstance(expr, Access) else expr
    args = tuple(_at_fills(arg, fills) for arg in expr.args)
    known = {k: arg.value for k, arg in enumerate(args) if isinstance(arg, Literal)}
    if len(known) == len(args):
        return Literal(fold(expr.op, list(known.values()), expr.dtype))
    if expr.op == WHERE and 0 in known:
        return args[1 if known[0] else 2]
    for position, value in known.items():
        # An unstored zero annihilates even NaN.
        is_zero = value == 0 and expr.op.associative
        if is_zero and annihilates(expr.op, position, value, lambda: UNBOUNDED):
            return args[position]
    if expr.op == ADD:
        return combine(ADD, [x for k, x in enumerate(args) if k not in known or known[k] != 0])
    return Map(expr.op, args, expr.dtype)
