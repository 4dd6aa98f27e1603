"""In a loop, lets the search see what a product will cost once its narrow factors are stored.

Without this, `A[i,j] * r[i] * (1 / d[i])` seems no cheaper than `A[i,j] * r[i] / d[i]`, of which
nothing can be stored. The first form rests on the bounds of `d`, which cost one scan for all the
passes if `d` is an invariant.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from galley_mlir.ir.expr import Aggregate, Expr, Map, ordered_indices
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import is_product
from galley_mlir.logical.rules.hoist_invariants import hoist_invariants
from galley_mlir.logical.rules.keep_invariants import keep_invariants


def hoist_early(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    catalog, body = context.catalog, node.body
    if catalog.repeats is None or not is_product(body):
        return
    if any(isinstance(x, Map) and x.free and catalog.is_invariant(x) for x in body.args):
        query = LogicalQuery("", ordered_indices(node), node.op, node.indices, body)
        hoisted = keep_invariants(hoist_invariants(query, catalog), catalog)
        if hoisted.body != body:
            yield replace(node, body=hoisted.body)
