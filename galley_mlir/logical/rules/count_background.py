"""Sums a sparse operand's stored entries, and counts a background that is the same along the sum.

>>> try_rule(count_background, "y[j] = sum[i](abs(X[i,j] + m[j]))", X="sparse")
y[j] = sum[i](where(X[i,j] != 0.0, abs(X[i,j] + m[j]), 0.0))
    + where(1000 - sum[i](int64(X[i,j] != 0.0)) > 0,
            float64(1000 - sum[i](int64(X[i,j] != 0.0))) * abs(m[j]), 0.0)

No unstored entry is visited. It subtracts only integers, so it is as accurate as the sum was.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import INDEX_DTYPE, Aggregate, Expr, Map
from galley_mlir.ir.operators import ADD, GREATER, MULTIPLY, SUBTRACT, WHERE
from galley_mlir.logical.analysis.background import background_splits, is_mostly_fill
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import combine, constant

_MOST_COUNTED = 2**62
"""The most points that are counted, so that the count fits an int64."""


def count_background(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    """The forms of a sum that count its background. A constant one is left to the kernels."""
    # A complex product by a count would turn the other part of an infinity into NaN.
    if node.dtype.kind == "c" or is_mostly_fill(node.body, context.catalog):
        return
    zero = constant(0, node.dtype)
    for sparse, stored, background in background_splits(node.body, context.catalog):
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
