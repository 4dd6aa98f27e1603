"""Lists the drafts that the chosen statements need, in the order in which they run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Aggregate, Sweep
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.queries.redo import is_redo
from galley_mlir.logical.analysis.catalog import Catalog, unused_names
from galley_mlir.logical.analysis.terms import names_read, redirect
from galley_mlir.logical.pipeline import FINAL_RULES, QUERY_RULES
from galley_mlir.logical.rules.rename_apart import renamed_apart
from galley_mlir.logical.search.fuse_sweeps import fuse_sweeps
from galley_mlir.logical.verify import verify
from galley_mlir.rules import apply_rules


def linearize(
    statements: Sequence[LogicalQuery], outputs: Sequence[str], catalog: Catalog
) -> LogicalPlan:
    named = {statement.name: statement for statement in statements}
    finished: dict[str, LogicalQuery] = {}

    def finish(name: str) -> list[str]:
        """Give a query its last form, which may read new drafts, and return what it reads."""
        query = named[name] if name in named else catalog.drafts[name].query
        if not isinstance(query.body, Access | Sweep) and not is_redo(query):
            query = apply_rules("logical query", QUERY_RULES, query, catalog, verify=verify)
        finished[name] = query
        return [read for read in names_read(query.body) if read in named or read in catalog.drafts]

    queries = [finished[name] for name in operands_first(outputs, finish)]
    copies: dict[str, LogicalQuery] = {}  # for a draft, the first statement that only copies it
    for query in queries:
        match query.body:
            case Access(name, indices) if query.name in named and name in catalog.drafts:
                if len(indices) == len(query.indices):
                    copies.setdefault(name, query)
    queries = [query for query in queries if query not in copies.values()]
    cost = sum(catalog.price_of(query) for query in queries)
    final = fuse_sweeps(_with_final_names(queries, copies, catalog), outputs)
    return LogicalPlan(final, tuple(outputs), cost)


def _with_final_names(
    queries: Sequence[LogicalQuery], copies: dict[str, LogicalQuery], catalog: Catalog
) -> tuple[LogicalQuery, ...]:
    """Give a copied draft its statement's name and index order, and number the other drafts."""
    statements = {query.name for query in queries if query.name not in catalog.drafts}
    names = unused_names({*catalog.tensors, *statements, *(c.name for c in copies.values())})
    moved: dict[str, tuple[str, Sequence[int]]] = {}
    result = []
    for query in queries:
        final = replace(query, body=redirect(query.body, moved))
        final = apply_rules("logical query", FINAL_RULES, final, catalog, verify=verify)
        if query.name in copies:
            copy = copies[query.name]
            assert isinstance(copy.body, Access)
            read = copy.body.indices
            moved[query.name] = copy.name, [read.index(index) for index in copy.indices]
            expr = renamed_apart(final.expr, dict(zip(final.indices, read, strict=True)))
            final = replace(copy, body=expr)
            if isinstance(expr, Aggregate):
                final = LogicalQuery(copy.name, copy.indices, expr.op, expr.indices, expr.body)
        elif query.name in catalog.drafts:
            final = replace(final, name=next(names))
            moved[query.name] = final.name, range(len(query.indices))
        result.append(final)
    return tuple(result)
