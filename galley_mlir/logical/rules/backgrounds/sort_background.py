"""Takes a background in sorted order, skipping stored places, for an extreme or a top-k.

>>> try_rule(sort_background, "y[i] = min[j](A[i,j] + x[j])", A="sparse")
$2[j] = argsort[j](x[j])
$3[$j,j] = $2[$j] == j
$4[j] = sum[$j](int64($3[$j,j]) * $j)
$1[i] = sum[j](int64(A[i,j] != 0.0))
$5[i,j] = (A[i,j] != 0.0) & ($4[j] < $1[i] + 1)
$6[i,$j] = any[j]($5[i,j] & $3[$j,j])
$7[i,$j] = ~$6[i,$j]
$8[i,$j] = top[$j]($7[i,$j], 1, False)
$9[i,j] = any[$j]($8[i,$j] & $3[$j,j])
y[i] = min(min[j](where(A[i,j] != 0.0, A[i,j] + x[j], inf)), min[j](where($9[i,j], x[j], inf)))

In each row, only the first `k` places that it does not store can win beside its entries. Those
come within its count of entries plus `k`, so only the few entries that early in the order (`$5`)
are put in that order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

from galley_mlir.ir import operators as ops
from galley_mlir.ir.algebra import identity
from galley_mlir.ir.build import apply, cast, literal
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Aggregate,
    Expr,
    Index,
    IndexValue,
    Literal,
    Sweep,
    rename_indices,
)
from galley_mlir.ir.verbs import Keep, Sort
from galley_mlir.logical.analysis.background import (
    BackgroundSplit,
    masked,
    sparing_splits,
)
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.ordering import Ordering, ordering
from galley_mlir.logical.analysis.terms import combine, operands
from galley_mlir.logical.rules.normalize import normalized

_NO = literal(False, ops.BOOL)


def sort_background(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    """The forms of a `min` or a `max` that read its background at a place or two in each row."""
    op, catalog = node.op, context.catalog
    if op not in (ops.MINIMUM, ops.MAXIMUM):
        return
    neutral = Literal(identity(op, node.dtype))
    for split in sparing_splits(node.body, catalog, spanning=True):
        background = split.background
        for index in (x for x in node.indices if x in split.stored.free & background.free):
            order = ordering(background, index, split.stored.free, context.laws)
            if order is None or not context.laws.allow():
                continue
            # NaN wins both, and may stand at either end.
            is_plain = order.slope and context.laws.values.is_finite(background)
            ends = [(op == ops.MAXIMUM) == (order.slope > 0)] if is_plain else [False, True]
            one = literal(1, INDEX_DTYPE)
            places = [_unstored(split, index, order.key, end, one, catalog) for end in ends]
            parts = [(test, node.body) for test in operands(ops.OR, split.stored)]
            parts += [(mask, background) for mask in places]
            yield combine(op, [replace(node, body=masked(*part, neutral)) for part in parts])
            break


def best_of_background(node: Sweep, context: RuleContext) -> Iterator[Expr]:
    """For a top-k: sparse tensors that have the same winners as what it sweeps."""
    catalog, (body, count, _) = context.catalog, node.args
    assert isinstance(node.verb, Keep)
    worst, index = Literal(node.verb.worst(node.dtype)), node.index
    for split in sparing_splits(body, catalog, spanning=True):
        background, span = split.background, split.stored.free
        if index not in span or not context.laws.allow():
            continue
        keys: list[tuple[Expr | None, bool]] = [(None, False)]  # where a row ties throughout
        if index in background.free:
            order = ordering(background, index, span, context.laws)
            if order is None or not order.is_strict:
                continue
            keys = _orders(order, background, node.verb.largest, context)
        places = [_unstored(split, index, key, end, count, catalog) for key, end in keys]
        parts = [masked(test, body, worst) for test in operands(ops.OR, split.stored)]
        stored = [catalog.store(part) for part in parts]
        winners = [catalog.draft(None, (), replace(node, args=(x, count, worst))) for x in stored]
        winners += [catalog.store(masked(mask, background, worst)) for mask in places]
        # No place has two values, and the one that it has is no worse than `worst`.
        better = ops.MAXIMUM if node.verb.largest else ops.OPERATORS["fmin"]
        yield reduce(lambda left, right: catalog.store(apply(better, left, right)), winners)


def _orders(
    order: Ordering, background: Expr, largest: bool, context: RuleContext
) -> list[tuple[Expr | None, bool]]:
    """The keys, each with whether it descends, in whose orders the winners may come first."""
    if order.key is background:
        return [(order.key, largest)]
    ends = [largest == (order.slope > 0)] if order.slope else [False, True]
    if context.laws.values.is_finite(background):
        return [(None, False), *((order.key, end) for end in ends)]
    return [(None, False), (order.key, False), (order.key, True)]


def _unstored(
    split: BackgroundSplit,
    index: Index,
    key: Expr | None,
    descending: bool,
    count: Expr,
    catalog: Catalog,
) -> Access:
    """A mask of the first `count` unstored places in each row, by the key or else by position."""
    tests = operands(ops.OR, split.stored)
    counts = [catalog.draft(ops.ADD, (index,), cast(test, INDEX_DTYPE)) for test in tests]
    reach = combine(ops.ADD, [*counts, normalized(apply(ops.MINIMUM, count, index.extent))])

    def early(place: Expr) -> list[Access]:
        return [catalog.store(apply(ops.AND, x, apply(ops.LESS, place, reach))) for x in tests]

    if key is None:
        return _first_free(early(IndexValue(index)), index, count, catalog)
    rank = Index(f"${index.name}", index.extent)
    stored_key = key if isinstance(key, Access) else catalog.store(key)
    order = Sweep(Sort(descending, positions=True), index, index, (stored_key,), INDEX_DTYPE)
    positions = rename_indices(catalog.draft(None, (), order), {index: rank})
    at = catalog.store(apply(ops.EQUAL, positions, IndexValue(index)))
    ranks = catalog.draft(ops.ADD, (rank,), apply(ops.MULTIPLY, at, IndexValue(rank)))
    taken = [catalog.draft(ops.OR, (index,), apply(ops.AND, x, at)) for x in early(ranks)]
    free = _first_free(taken, rank, count, catalog)
    return catalog.draft(ops.OR, (rank,), apply(ops.AND, free, at))


def _first_free(taken: Sequence[Expr], index: Index, count: Expr, catalog: Catalog) -> Access:
    """Ties go to the lowest position, so a top-k of booleans finds the first true ones."""
    free = catalog.store(apply(ops.INVERT, combine(ops.OR, taken)))
    return catalog.draft(None, (), Sweep(Keep(True), index, index, (free, count, _NO), ops.BOOL))
