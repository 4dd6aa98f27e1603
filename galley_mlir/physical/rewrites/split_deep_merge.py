"""Stores a part of a body whose merges nest too deeply, to bound the time to compile it.

The cases of nested merges multiply: a sum of three tensors with three sparse levels has 342.

>>> from tests.physical.examples import rewritten
>>> terms = dict.fromkeys("ABC", "sparse")
>>> rewritten(split_deep_merge, "D[i,j,k] = A[i,j,k] + B[i,j,k] + C[i,j,k]", **terms)
D$1[i,j,k] = A[i,j,k] + B[i,j,k]
D[i,j,k] = D$1[i,j,k] + C[i,j,k]
"""

from __future__ import annotations

import math

from galley_mlir.ir.expr import Expr, Map, accesses
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.physical.rewrites.context import RewriteContext, Split

MOST_MERGE_BODIES = 100


def split_deep_merge(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    if context.is_all_dense:
        return query
    return context.store(query, _bodies(query.body, context)[1])


def _bodies(expr: Expr, context: RewriteContext) -> tuple[int, Expr | None]:
    """Roughly how many copies of the body the merges make, and a part to store if too many.

    An operand may drop out at each sparse level, for one coordinate or for the rest of the loop.
    """
    found = set(accesses(expr))
    if not isinstance(expr, Map) or len(found) <= 1:
        levels = [kind for access in found for kind in context.traits[access.name].format.levels]
        return 2 * (len(levels) - levels.count(DENSE)) + 1, None
    _, drivers, annihilating = context.supports[expr]
    counts, storable = [], []
    for arg in [expr.args[position] for position in drivers] or expr.args:
        own, part = _bodies(arg, context)
        if part is not None:
            return own, part
        counts.append(own)
        # Without a broadcast, the part has no more entries than its operands do.
        if len(set(accesses(arg))) > 1 and all(x.free == arg.free for x in accesses(arg)):
            storable.append((own, arg))
    bodies = max(counts) if annihilating else math.prod(counts)
    # Without lookups, the arguments that drive nothing are merged too.
    for position, arg in enumerate(expr.args if drivers and not context.tuned else ()):
        if position not in drivers:
            bodies *= _bodies(arg, context)[0]
    if annihilating and bodies == max(counts):
        return bodies, None
    _, largest = max(storable, key=lambda pair: pair[0], default=(0, None))
    return bodies, largest if bodies > MOST_MERGE_BODIES else None
