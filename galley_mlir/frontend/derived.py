"""Aggregates that are made of others: `any`, `all`, `argmin` and `argmax`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from galley_mlir.ir.build import aggregate, apply, cast
from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Index, IndexValue
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, AND, BOOL, EQUAL, ISNAN, MINIMUM, MULTIPLY, OR, WHERE


def any_of(indices: Sequence[Index], body: Expr) -> Expr:
    return aggregate(OR, indices, cast(body, BOOL))


def all_of(indices: Sequence[Index], body: Expr) -> Expr:
    return aggregate(AND, indices, cast(body, BOOL))


def arg_extreme(
    extreme: Operator, indices: Sequence[Index], values: Expr, define: Callable[[Expr], Expr]
) -> Expr:
    """Where `extreme[indices](values)` first occurs, in C order; NaN comes first, as in NumPy.

    `values` is read twice and compared with itself, so it must be an access to something stored:
    two plans of one formula may round differently. `define` makes an expression a statement of
    its own and gives an access to it. Every extent must be positive.

    Raises `OverflowError` if the positions do not fit in int64.
    """
    count = math.prod(index.extent for index in indices)
    beyond = INDEX_DTYPE.type(count).item()
    found = apply(EQUAL, values, define(aggregate(extreme, indices, values)))
    if values.dtype.kind in "fc":
        found = apply(OR, found, apply(ISNAN, values))
    return aggregate(MINIMUM, indices, apply(WHERE, found, _flat_position(indices), beyond))


def _flat_position(indices: Sequence[Index]) -> Expr | int:
    if not indices:
        return 0
    position: Expr = IndexValue(indices[0])
    for index in indices[1:]:
        position = apply(ADD, apply(MULTIPLY, position, index.extent), IndexValue(index))
    return position
