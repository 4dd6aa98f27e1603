"""Lists the drafts that the chosen statements need, in the order in which they run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from galley_mlir.ir.expr import Access, Aggregate, Expr, accesses, rewrite
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.redo import is_redo
from galley_mlir.logical.analysis.terms import in_dependency_order
from galley_mlir.logical.rules.hoist_invariants import hoist_invariants
from galley_mlir.logical.rules.rename_apart import rename_apart
from galley_mlir.logical.rules.restore import restore
from galley_mlir.logical.rules.split_kernel import split_kernel
from galley_mlir.logical.search.catalog import Catalog, unused_names


def linearize(
    statements: Sequence[LogicalQuery], outputs: Sequence[str], catalog: Catalog
) -> LogicalPlan:
    named = {statement.name: statement for statement in statements}
    finished: dict[str, LogicalQuery] = {}

    def finish(name: str) -> list[str]:
        """Give a query its last form, which may read new drafts, and return what it reads."""
        query = named[name] if name in named else catalog.drafts[name].query
        if not isinstance(query.body, Access) and not is_redo(query):
            query = split_kernel(hoist_invariants(query, catalog), catalog)
            query = replace(query, body=catalog.share(query.body))
        finished[name] = query
        reads = [access.name for access in accesses(query.body)]
        return [read for read in reads if read in named or read in catalog.drafts]

    queries = [finished[name] for name in in_dependency_order(outputs, finish)]
    copies = _copies(queries, catalog)
    queries = [query for query in queries if query not in copies.values()]
    cost = sum(catalog.price_of(query) for query in queries)
    return LogicalPlan(_with_final_names(queries, copies, catalog), tuple(outputs), cost)


def _copies(queries: Sequence[LogicalQuery], catalog: Catalog) -> dict[str, LogicalQuery]:
    """For each draft that a statement only copies, the first such statement."""
    copies: dict[str, LogicalQuery] = {}
    for query in queries:
        source = query.body
        if query.name in catalog.drafts or not isinstance(source, Access):
            continue
        if source.name in catalog.drafts and len(source.indices) == len(query.indices):
            copies.setdefault(source.name, query)
    return copies


def _with_final_names(
    queries: Sequence[LogicalQuery], copies: dict[str, LogicalQuery], catalog: Catalog
) -> tuple[LogicalQuery, ...]:
    """A copied draft takes its statement's name and index order. The others are numbered."""
    statements = {query.name for query in queries if query.name not in catalog.drafts}
    names = unused_names({*catalog.tensors, *statements, *(c.name for c in copies.values())})
    moved: dict[str, tuple[str, Sequence[int]]] = {}

    def redirect(node: Expr) -> Expr:
        if isinstance(node, Access) and node.name in moved:
            name, positions = moved[node.name]
            return Access(name, tuple(node.indices[k] for k in positions), node.dtype)
        return node

    result = []
    for query in queries:
        final = replace(query, body=restore(rewrite(query.body, redirect)))
        if query.name in copies:
            copy = copies[query.name]
            assert isinstance(copy.body, Access)
            moved[query.name] = copy.name, [copy.body.indices.index(i) for i in copy.indices]
            final = _in_place_of(final, copy, copy.body)
        elif query.name in catalog.drafts:
            final = replace(final, name=next(names))
            moved[query.name] = final.name, range(len(query.indices))
        result.append(final)
    return tuple(result)


def _in_place_of(draft: LogicalQuery, copy: LogicalQuery, read: Access) -> LogicalQuery:
    expr = rename_apart(draft.expr, dict(zip(draft.indices, read.indices, strict=True)))
    if isinstance(expr, Aggregate):
        return LogicalQuery(copy.name, copy.indices, expr.op, expr.indices, expr.body)
    return replace(copy, body=expr)
