"""Shifts a factor by its fill, so that a sum can skip the entries that are not stored.

    sum[j](exp(A[i,j]) * x[j])    becomes  sum[j]((exp(A[i,j]) - 1) * x[j] + 1 * x[j])

The first term is as sparse as `A`, and the second lacks `i`. Like any distribution, it holds where
the other factors are finite, and its terms may cancel in floating point.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Aggregate, Literal, Map
from galley_mlir.ir.operators import ADD, MULTIPLY, NEGATIVE
from galley_mlir.logical.catalog import Catalog
from galley_mlir.logical.laws import Laws
from galley_mlir.logical.terms import combine, has_aggregate, reads_tensors, replace_argument

_DENSEST = 0.01


def shift_fills(node: Aggregate, catalog: Catalog, laws: Laws) -> Iterator[Aggregate]:
    """A form for each sparse factor whose fill is not zero. A sum is left to `distribute`."""
    product = node.body
    if node.op != ADD or not isinstance(product, Map) or product.op != MULTIPLY:
        return
    for position, factor in enumerate(product.args):
        if len(factor.free) < 2 or has_aggregate(factor) or not reads_tensors(factor):
            continue
        fill = catalog.annotate(factor).fill
        if fill is None or fill == 0 or not np.isfinite(fill) or catalog.density(factor) > _DENSEST:
            continue
        is_sum = isinstance(factor, Map) and factor.op == ADD
        if not is_sum and laws.can_expand(product, ADD, position):
            shifted = Map(ADD, (factor, Literal(fold(NEGATIVE, [fill], node.dtype))), node.dtype)
            terms = [replace_argument(product, position, x) for x in (shifted, Literal(fill))]
            yield Aggregate(ADD, node.indices, combine(ADD, terms))
