"""Writes `argmin` and `argmax` in terms of plain aggregates.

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
from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Index, IndexValue, Map
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.operators import ADD, AND, BOOL, EQUAL, ISNAN, MINIMUM, MULTIPLY, OR, WHERE

VISITED_BELOW = 2**28
"""`argmin` and `argmax` visit each entry of a smaller tensor. A larger one is taken for sparse."""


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


def _flat_position(indices: Sequence[Index]) -> Expr | int:
    if not indices:
        return 0
    position: Expr = IndexValue(indices[0])
    for index in indices[1:]:
        position = apply(ADD, apply(MULTIPLY, position, index.extent), IndexValue(index))
    return position
