"""Splits a sum into the stored entries of a sparse operand, and its background.

The background of an expression is its value where that operand holds its fill. It has fewer
indices, so it costs little to sum. Where it is the same all along the sum, it is counted:

    sum[i](abs(X[i,j] - m[j]))
    becomes  sum[i](where(X[i,j] != 0, abs(X[i,j] - m[j]), 0)) + (n - count[j]) * abs(-m[j])

That subtracts only integers, and is as accurate as the sum was. Otherwise it is the total of the
background, less its part at the stored entries:

    sum[j](exp(A[i,j]) * x[j])
    becomes  sum[j](where(A[i,j] != 0, exp(A[i,j]) - 1, 0) * x[j]) + sum[j](1 * x[j])

Those two terms may cancel, so in floating point this form is guarded: see `logical.accuracy`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from galley_mlir.ir.algebra import annihilates, fold
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Aggregate, Expr, Literal, Map, accesses
from galley_mlir.ir.operators import ADD, GREATER, MULTIPLY, NEGATIVE, OR, SUBTRACT, WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import SEAL, SPLIT, is_marked, sealed
from galley_mlir.logical.analysis.terms import combine, constant, differs_from, operands
from galley_mlir.logical.rules.normalize import normalize
from galley_mlir.logical.search.catalog import Catalog

DENSEST = 0.1
"""An operand with a larger share of stored entries is not worth a split."""

_MOST_COUNTED = 2**62
_MOST_MERGED = 4
"""Reads of several sparse operands are merged, and each one doubles the size of the kernel."""


class Parts(NamedTuple):
    """An expression equals `background` wherever `stored` is false."""

    sparse: tuple[Access, ...]
    stored: Expr
    background: Expr


def parts_of(expr: Expr, catalog: Catalog) -> Iterator[Parts]:
    """A split for each set of indices that sparse operands have. `expr` holds no aggregate."""
    groups: dict[object, dict[Access, Literal]] = {}
    for access in accesses(expr):
        if access.indices and catalog.is_sparse(access) and catalog.density(access) <= DENSEST:
            fill = catalog.annotate(access).fill
            if fill is not None and fill == fill:
                groups.setdefault(access.free, {})[access] = Literal(fill)
    for fills in groups.values():
        if len(fills) > 1 and sum(x in fills for x in accesses(expr)) > _MOST_MERGED:
            continue
        background = _at_fills(expr, fills)
        if not next(iter(fills)).free <= background.free:
            stored = combine(OR, [differs_from(x, fill.value) for x, fill in fills.items()])
            yield Parts(tuple(fills), stored, background)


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


def count_background(node: Aggregate, catalog: Catalog) -> Iterator[Expr]:
    """The forms of a sum that count its background. A constant one is left to the kernels."""
    # A complex product by a count would turn the other part of an infinity into NaN.
    if node.op != ADD or node.dtype.kind == "c" or catalog.density(node.body) <= DENSEST:
        return
    zero = constant(0, node.dtype)
    for sparse, stored, background in parts_of(node.body, catalog):
        counted = tuple(index for index in node.indices if index not in background.free)
        size = math.prod(index.extent for index in counted)
        if background.free and counted and sparse[0].free >= {*counted} and size < _MOST_COUNTED:
            count = Aggregate(ADD, counted, cast(stored, INDEX_DTYPE))
            missing = apply(SUBTRACT, size, count)
            copies = combine(MULTIPLY, [cast(missing, node.dtype), background])
            rest: Expr = Map(WHERE, (apply(GREATER, missing, 0), copies, zero), node.dtype)
            if others := tuple(index for index in node.indices if index not in counted):
                rest = Aggregate(ADD, others, rest)
            entries = Map(WHERE, (stored, node.body, zero), node.dtype)
            yield Map(ADD, (Aggregate(ADD, node.indices, entries), rest), node.dtype)


def mark_backgrounds(factors: Sequence[Expr], catalog: Catalog, laws: Laws) -> list[Expr]:
    """The factors, with those that read one sparse operand joined and marked as a `SPLIT`.

    Only a finite background that is not zero is marked. A sum is left to `distribute`.
    """
    marked: list[Expr] = []
    pending = list(factors)
    while pending:
        factor = pending.pop(0)
        for sparse, _, _ in parts_of(factor, catalog):
            group = [factor, *(x for x in pending if not set(sparse).isdisjoint(accesses(x)))]
            if (split := _as_split(group, sparse, catalog, laws)) is not None:
                factor, pending = split, [x for x in pending if x not in group]
                break
        marked.append(factor)
    return marked


def _as_split(
    group: list[Expr], sparse: tuple[Access, ...], catalog: Catalog, laws: Laws
) -> Expr | None:
    value = combine(MULTIPLY, group)
    if len(value.free) < 2 or any(is_marked(x, ADD) or is_marked(x, SEAL) for x in group):
        return None
    if catalog.annotate(value).fill == 0 and catalog.density(value) <= DENSEST:
        return None
    parts = next((x for x in parts_of(value, catalog) if sparse[0] in x.sparse), None)
    if parts is None or not laws.allow(lambda: laws.values.is_finite(parts.background)):
        return None
    return Map(SPLIT, (value, parts.stored, parts.background), value.dtype)


def split_terms(split: Map, convert: Callable[[Expr], Expr] = lambda x: x) -> tuple[Expr, Expr]:
    """A `SPLIT` as a sparse term and its background. `convert` gives a sum another arithmetic."""
    value, stored, background = split.args
    negated = normalize(Map(NEGATIVE, (sealed(background),), split.dtype))
    excess = convert(Map(ADD, (sealed(value), negated), split.dtype))
    entries = Map(WHERE, (stored, excess, constant(0, excess.dtype)), excess.dtype)
    return sealed(entries), convert(sealed(background))


def opened(product: Expr) -> Expr:
    """The product with each `SPLIT` among its factors written as a sum."""
    return combine(
        MULTIPLY,
        [
            Map(ADD, split_terms(x), x.dtype) if isinstance(x, Map) and x.op == SPLIT else x
            for x in operands(MULTIPLY, product)
        ],
    )
