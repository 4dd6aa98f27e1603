"""Shifts a factor by its fill, so that a sum can skip the entries that are not stored.

    sum[j](exp(A[i,j]) * x[j])    becomes  sum[j]((exp(A[i,j]) - 1) * x[j] + 1 * x[j])

The first term is as sparse as `A`, and the second lacks `i`. Like any distribution, it holds where
the other factors are finite, and its terms may cancel in floating point.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, accesses, rewrite
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD, MULTIPLY, NEGATIVE
from galley_mlir.logical.catalog import Catalog
from galley_mlir.logical.laws import Laws
from galley_mlir.logical.normalize import normalize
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
        shift = None if is_sum else _true_fill(factor, fill, catalog, laws)
        if shift is not None and laws.can_expand(product, ADD, position):
            shifted = Map(ADD, (factor, normalize(Map(NEGATIVE, (shift,), node.dtype))), node.dtype)
            terms = [replace_argument(product, position, part) for part in (shifted, shift)]
            yield Aggregate(ADD, node.indices, combine(ADD, terms))


def _true_fill(factor: Expr, likely: Scalar, catalog: Catalog, laws: Laws) -> Expr | None:
    """`likely` is a guess where scalars or results are read, and a wrong shift costs digits."""
    reads = accesses(factor)
    if any(read.indices and read.name not in catalog.tensors for read in reads):
        return None
    if all(read.indices for read in reads):
        return Literal(likely)

    def at_fill(node: Expr) -> Expr:
        if isinstance(node, Access) and node.indices and catalog.is_sparse(node):
            return Literal(catalog.tensors[node.name].fill)
        return node

    fill = rewrite(factor, at_fill)
    return fill if not fill.free and laws.allow(lambda: laws.values.is_finite(fill)) else None
