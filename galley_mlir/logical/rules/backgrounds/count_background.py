"""Aggregates the stored entries, and counts a background that is the same along the aggregate.

>>> try_rule(count_background, "y[j] = sum[i](abs(X[i,j] + m[j]))", X="sparse")
y[j] = with_fills(sum[i](where(X[i,j] != 0.0, abs(X[i,j] + m[j]), 0.0)),
                  sum[i](int64(X[i,j] != 0.0)), abs(m[j]), 1000)

No unstored entry is visited, and `analysis.counting` loses no accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from galley_mlir.ir.algebra import identity
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import INDEX_DTYPE, Aggregate, Expr, Literal, Map
from galley_mlir.ir.operators import ADD
from galley_mlir.logical.analysis.background import masked, sparing_splits
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.counting import complete


def count_background(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    """The forms that count a background. A constant one is left to the kernels."""
    op, neutral = node.op, identity(node.op, node.dtype)
    if neutral is None:
        return
    for _, stored, background in sparing_splits(node.body, context.catalog):
        counted = tuple(x for x in node.indices if x in stored.free - background.free)
        if not counted:
            continue
        entries = Aggregate(op, node.indices, masked(stored, node.body, Literal(neutral)))
        count = Aggregate(ADD, counted, cast(stored, INDEX_DTYPE))
        size = math.prod(index.extent for index in counted)
        if others := tuple(index for index in node.indices if index not in counted):
            rest = Aggregate(op, others, complete(op, Literal(neutral), count, background, size))
            yield Map(op, (entries, rest), node.dtype)
        else:
            yield complete(op, entries, count, background, size)
