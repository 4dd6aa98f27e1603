"""The cost of a program that is run as it is written, to set beside the optimized cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.expr import Access, Aggregate, Expr, Map, rewrite
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.terms import combine, is_product, queries_of
from galley_mlir.logical.rules.drop_dead_statements import drop_dead_statements
from galley_mlir.stats import Estimator


def cost_as_written(
    queries: Sequence[Query],
    outputs: Sequence[str],
    tensors: Mapping[str, Summary],
    *,
    estimator: Estimator[Any],
    **options: object,
) -> float:
    """The cost when every statement is stored and products are contracted left to right.

    The other options of `optimize` are accepted, and have no bearing on it.
    """
    catalog = Catalog(tensors, estimator, [query.name for query in queries])

    def evaluate(node: Expr) -> Expr:
        if isinstance(node, Map) and node.op.associative:
            return combine(node.op, node.args)
        return _contract_in_order(node, catalog) if isinstance(node, Aggregate) else node

    bodies, total = [], 0.0
    for query in queries_of(drop_dead_statements(InputProgram(tuple(queries), tuple(outputs)))):
        body = rewrite(query.expr, evaluate)
        annotation = catalog.price(LogicalQuery(query.name, query.indices, None, (), body))[1]
        catalog.record(Access(query.name, query.indices, body.dtype), annotation)
        total += catalog.cost_of_storing(body, query.indices)
        bodies.append(body)
    return total + catalog.cost_of_drafts(bodies)


def _contract_in_order(node: Aggregate, catalog: Catalog) -> Expr:
    body = node.body
    if not is_product(body) or not may_distribute(body.op, node.op, body.dtype, 0):
        return catalog.draft(node.op, node.indices, body)
    result = body.args[0]
    for position in range(1, len(body.args)):
        pair = combine(body.op, [result, body.args[position]])
        done = pair.free.difference(*[arg.free for arg in body.args[position + 1 :]])
        reduced = tuple(index for index in node.indices if index in done)
        result = catalog.draft(node.op if reduced else None, reduced, pair)
    return result
