"""In a loop, lets the search see what a product will cost once its narrow factors are stored.

>>> from galley_mlir.logical.analysis.catalog import Catalog
>>> from galley_mlir.logical.analysis.repeats import Repeats
>>> case = example("y[j] = sum[i](A[i,j] * r[i] * (1 / d[i]))", A="sparse", j=10**6)
>>> catalog = Catalog(case.tensors, case.catalog.estimator, (), None, Repeats(frozenset("Ad"), 30))
>>> (form,) = hoist_early(case.statements[0].expr, case.context._replace(catalog=catalog))
>>> show(*(catalog.drafts[name].query for name in catalog.needed([form])), form)
$1[i] = r[i] * (1.0 / d[i])
sum[i](A[i,j] * $1[i])

Without this, that product seems no cheaper than `A[i,j] * r[i] / d[i]`, of which nothing can be
stored. The reciprocal rests on the bounds of `d`, which an invariant gives in one scan.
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
