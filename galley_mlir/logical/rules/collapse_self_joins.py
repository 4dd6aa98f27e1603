"""Collapses a tensor's join with itself on a key, as a database does.

>>> try_rule(collapse_self_joins, "y[i] = sum[s,t](L[i,s] * L[i,t] * x[s] * z[t])", L="one-hot")
y[i] = sum[s](L[i,s] * L[i,s] * x[s] * z[s])

`L` stores one entry for each `i`, as a fact table does, so one loop is enough. Every term with
`s != t` has an unstored zero for a factor, so this holds for any values.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from galley_mlir.ir.algebra import identity
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Map, accesses, rename_indices
from galley_mlir.ir.formats import SINGLETON
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import filters_by_multiplying, is_product, uncast


def has_keys(tensor: Summary) -> bool:
    """Whether singleton levels make keys. A coordinate list repeats their parents' coordinates."""
    return bool(tensor.fill == 0) and SINGLETON not in tensor.format.levels


def collapse_self_joins(node: Expr, context: RuleContext) -> Expr:
    if not context.singletons or not isinstance(node, Aggregate) or not is_product(node.body):
        return node
    body = node.body
    if identity(node.op, node.dtype) != 0 or not filters_by_multiplying(body.op, node.dtype):
        return node
    for kept, dropped in _equal_indices(body, context):
        if dropped in node.indices and not any({kept, dropped} <= x.free for x in accesses(body)):
            rest = tuple(index for index in node.indices if index != dropped)
            merged = rename_indices(body, {dropped: kept})
            if not rest:
                return merged
            return collapse_self_joins(Aggregate(node.op, rest, merged), context)
    return node


def _equal_indices(product: Map, context: RuleContext) -> Iterator[tuple[Index, Index]]:
    """The pairs of indices that must be equal for the product to have an entry."""
    singletons = context.singletons
    keyed = [x for x in map(uncast, product.args) if isinstance(x, Access) and x.name in singletons]
    for left, right in itertools.permutations(keyed, 2):
        tensor = context.catalog.tensors[left.name]
        if left.name == right.name and has_keys(tensor):
            for level, dimension in enumerate(tensor.format.order):
                if left.indices[dimension] != right.indices[dimension]:
                    if level in singletons[left.name]:
                        yield left.indices[dimension], right.indices[dimension]
                    break
