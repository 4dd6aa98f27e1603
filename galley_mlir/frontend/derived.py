"""Writes `argmin` and `argmax` as a top-k of one or as plain aggregates, and has `nan_to_num`.

>>> x = example("y[j] = x[j]", x="int64").expr
>>> show(arg_extreme(x.indices, x, aggregate(MINIMUM, x.indices, x), name_part=None))
min[j](where(x[j] == min[j](x[j]), j, 1000))
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from galley_mlir.frontend.selections import Along, NamePart, Pick, part_of
from galley_mlir.ir.build import aggregate, apply
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Index, IndexValue, Literal, Map
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import (
    ADD,
    AND,
    BOOL,
    EQUAL,
    INVERT,
    ISNAN,
    MINIMUM,
    MULTIPLY,
    NEGATIVE,
    OR,
    REMAINDER,
    WHERE,
)
from galley_mlir.ir.verbs import Keep

VISITED_BELOW = 2**28
"""`argmin` and `argmax` visit each entry of a smaller tensor. A larger one is taken for sparse."""


BEST = Keep(largest=True)

RANKED_FROM = 2**20
"""From this many cells on, the best of each fiber is kept as it is computed."""

SHORTEST_RANKED = 256
"""Shorter fibers are compared with their extreme faster."""

_MOST_FIBERS = 2**26
"""That stores an entry for each fiber, which more than this many would not have otherwise."""


def is_ranked(cells: int, extent: int, dtype: DType) -> bool:
    """Whether to start from the `BEST` of each fiber of this extent: see `first_winner`."""
    is_long = extent >= SHORTEST_RANKED
    return dtype.kind != "c" and is_long and RANKED_FROM <= cells <= _MOST_FIBERS * extent


def reversing(dtype: DType) -> Operator:
    """The operator that makes the smallest value the largest, and keeps NaN."""
    return NEGATIVE if dtype.kind == "f" else INVERT


def first_winner(indices: Sequence[Index], winners: Expr, best: Expr) -> Expr:
    """Where the largest of a tensor over `indices` first is, in C order.

    `winners` has its `BEST` along the last index and the worst value elsewhere, and `best` is their
    maximum. Where no entry beats the worst value, all tie.
    """
    has_won = differs(winners, Literal(BEST.worst(winners.dtype)))
    if len(indices) == 1:
        return aggregate(ADD, indices, apply(WHERE, has_won, IndexValue(indices[0]), 0))
    beyond = INDEX_DTYPE.type(math.prod(index.extent for index in indices)).item()
    found = apply(AND, has_won, Map(REACHES, (winners, best), BOOL))
    first = aggregate(MINIMUM, indices, apply(WHERE, found, _flat_position(indices), beyond))
    return apply(REMAINDER, first, beyond)


def arg_extreme(indices: Sequence[Index], values: Expr, best: Expr, name_part: NamePart) -> Expr:
    """Where `values` first has `best`, its extreme over `indices`, in C order. NaN comes first.

    `values` is read twice and compared with itself, so it must be an access to something stored:
    two plans of one formula may round differently. `name_part` lets a large tensor be searched at
    just the places where its value changes. Every extent must be positive.

    Raises `OverflowError` if the positions do not fit in int64.
    """
    count = math.prod(index.extent for index in indices)
    beyond = INDEX_DTYPE.type(count).item()

    def first(found: Expr, over: Sequence[Index], position: Expr | int) -> Expr:
        return aggregate(MINIMUM, over, apply(WHERE, found, position, beyond))

    size = math.prod(index.extent for index in values.free)
    if size < VISITED_BELOW or not values.free.issuperset(indices):
        return first(_reaches(values, best), indices, _flat_position(indices))

    # The first occurrence is at the start or differs from the value before it, and the places
    # where values change are few in a sparse tensor, whatever its fill.
    picks: dict[Index, Pick] = dict.fromkeys(indices, 0)
    start = part_of(values, picks, name_part)
    result, stride = first(Map(REACHES, (start, best), BOOL), (), 0), count
    for number, index in enumerate(indices):
        stride //= index.extent
        if index.extent > 1:
            short = Index(f"{index.name}'{number}", index.extent - 1)
            before = part_of(values, picks | {index: Along(short, 0)}, name_part)
            here = part_of(values, picks | {index: Along(short, 1)}, name_part)
            row = apply(MULTIPLY, _flat_position(indices[:number]), index.extent)
            position = apply(MULTIPLY, apply(ADD, apply(ADD, row, IndexValue(short)), 1), stride)
            found = apply(AND, differs(before, here), Map(REACHES, (here, best), BOOL))
            result = apply(MINIMUM, result, first(found, [*indices[:number], short], position))
        del picks[index]
    return result


def _reaches(value: Expr, best: Expr) -> Expr:
    found = apply(EQUAL, value, best)
    return apply(OR, found, apply(ISNAN, value)) if value.dtype.kind in "fc" else found


REACHES = derived_operator("reaches", 2, _reaches, key="reaches()")
"""Whether a value equals the extreme or is NaN. It reads the value once, to keep a merge small."""


def _nan_to_num(value: Expr, nan: Expr, highest: Expr, lowest: Expr) -> Expr:
    number = apply(WHERE, apply(EQUAL, value, -math.inf), lowest, value)
    number = apply(WHERE, apply(EQUAL, value, math.inf), highest, number)
    return apply(WHERE, apply(ISNAN, value), nan, number)


NAN_TO_NUM = derived_operator("nan_to_num", 4, _nan_to_num, key="nan_to_num()")
"""A value, with the other arguments in place of NaN and the infinities. It too reads it once."""


def _flat_position(indices: Sequence[Index]) -> Expr | int:
    if not indices:
        return 0
    position: Expr = IndexValue(indices[0])
    for index in indices[1:]:
        position = apply(ADD, apply(MULTIPLY, position, index.extent), IndexValue(index))
    return position
