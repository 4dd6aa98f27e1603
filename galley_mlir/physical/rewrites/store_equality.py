"""Stores an `(i == j)` that cannot narrow a loop, since it is then a sparse operand.

Added to a tensor, it would make the kernel visit every point. A product over the same indices is
sparser still, and is stored in its place.

>>> from tests.physical.examples import rewritten
>>> rewritten(store_equality, "C[i,j] = A[i,j] + d[i] * (i == j)", A="sparse")
C$1[i,j] = d[i] * float64(i == j)
C[i,j] = A[i,j] + C$1[i,j]
"""

from __future__ import annotations

from collections.abc import Iterator

from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.physical.rewrites.comparisons import index_comparison
from galley_mlir.physical.rewrites.context import RewriteContext, Split


def store_equality(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    parts = _equalities(query.body, context, required=True)
    return context.store(query, next(parts, None)) if context.tuned else query


def _equalities(expr: Expr, context: RewriteContext, *, required: bool) -> Iterator[Expr]:
    """The parts to store. The body is its fill wherever a `required` node is."""
    if not isinstance(expr, Map):
        return
    if comparison := index_comparison(expr):
        if comparison.relation == "==" and not required:
            yield expr
        return
    _, drivers, annihilating = context.supports[expr]
    for position in drivers:
        needed = required and (annihilating or len(drivers) == 1)
        for part in _equalities(expr.args[position], context, required=needed):
            takes_place = annihilating and not required and part.free == expr.free
            yield expr if takes_place else part
