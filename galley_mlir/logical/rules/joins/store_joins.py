"""Stores the matches of an equality of keys, so that a query walks those and compares nothing.

>>> try_rule(store_joins, "y[g] = sum[i]((c[i] // 10 == g) * x[i] * w[g])", c="int64")
$1[i] = c[i] // 10
$2[i,g] = $1[i] == g
y[g] = sum[i](float64($2[i,g]) * x[i] * w[g])

Two columns are joined through their codes, as `ir.joins` shows. An equality stays as it is where
a sparser factor leads, as in `A[i,j] * (c[i] == c[j])`.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.expr import Access, Expr, Map, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import AND, BOOL, EQUAL, INVERT, OR
from galley_mlir.ir.queries.joins import keys_and_counter
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.matches import Match, as_stored, coded, replace_matches


def store_joins(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    if not catalog.joins.within(query.body) or catalog.joins.conversion_cost(query) is not None:
        return query
    chosen = catalog.joins_to_store(query)

    def store_pairs(match: Match) -> Expr | None:
        sides = {match.sought[0], match.listed[0]}
        if not any(sides == set(join.args) for join in chosen):
            return None
        tables = coded(match, query.body.free, catalog)
        return tables and catalog.draft_shared(OR, (tables.key,), Map(AND, tables[1:], BOOL))

    def store_table(node: Expr) -> Expr:
        if not (isinstance(node, Map) and node in chosen and (sides := keys_and_counter(node))):
            return node
        counter = node.args[node.args[0] is sides[0]]
        table = catalog.draft_shared(
            None, (), Map(EQUAL, (as_stored(sides[0], catalog), counter), BOOL)
        )
        return table if node.op == EQUAL else Map(INVERT, (table,), BOOL)

    body = rewrite(replace_matches(query.body, store_pairs), store_table)
    if isinstance(body, Access) and query.op is None and body.free == set(query.indices):
        made = catalog.drafts[body.name].query
        if made.indices == body.indices and query.name in catalog.drafts:  # it needs no copy
            return store_joins(
                replace(query, op=made.op, reduced=made.reduced, body=made.body), catalog
            )
    return replace(query, body=body)
