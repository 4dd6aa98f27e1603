"""Puts definitions in the place of their names, so that rewrites reach across statements.

X[i,j] = L[i,s] * S[s,j];  y[i] = sum[j](X[i,j] * t[j])
becomes  y[i] = sum[j](L[i,s] * S[s,j] * t[j])
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from galley_mlir.ir.expr import Access, Expr, accesses, rewrite
from galley_mlir.ir.input import Query
from galley_mlir.logical.analysis.terms import (
    depth,
    has_aggregate,
    in_dependency_order,
    reads_tensors,
    size,
)
from galley_mlir.logical.rules.rename_apart import rename_apart

_DEEPEST = 64
_LARGEST = 400
_LARGEST_FORMULA = 32


def live_queries(queries: Sequence[Query], outputs: Sequence[str]) -> list[Query]:
    """The queries that the outputs need, in the program's order."""
    reads = {query.name: [access.name for access in accesses(query.expr)] for query in queries}
    live = set(in_dependency_order(outputs, lambda name: reads.get(name, ())))
    return [query for query in queries if query.name in live]


def inline(query: Query, definitions: Mapping[str, Query]) -> Query:
    def substitute(node: Expr) -> Expr:
        if not isinstance(node, Access) or node.name not in definitions:
            return node
        definition = definitions[node.name]
        names = dict(zip(definition.indices, node.indices, strict=True))
        return rename_apart(definition.expr, names, node.indices)

    return Query(query.name, query.indices, rewrite(query.expr, substitute))


def fitting(reader: Query, definitions: Mapping[str, Query]) -> dict[str, Query]:
    """The definitions that leave the reader small enough to plan, and shallow enough to walk."""
    uses = Counter(access.name for access in accesses(reader.expr))
    room = _DEEPEST - depth(reader.expr)
    return {
        name: definition
        for name, definition in definitions.items()
        if uses[name] * size(definition.expr) <= _LARGEST and depth(definition.expr) <= room
    }


def inline_free_definitions(queries: Sequence[Query], outputs: Sequence[str]) -> list[Query]:
    """Inline what is read once, or costs nothing to evaluate. The rest is left to the costs."""
    uses = Counter(access.name for query in queries for access in accesses(query.expr))
    uses.update(outputs)
    done: dict[str, Query] = {}
    for query in queries:
        read = {each.name: done[each.name] for each in accesses(query.expr) if each.name in done}
        chosen = fitting(query, {name: read[name] for name in read if uses[name] == 1})
        chosen |= {name: read[name] for name in read if _is_free(read[name].expr)}
        done[query.name] = inline(query, chosen) if chosen else query
    return live_queries(list(done.values()), outputs)


def _is_free(expr: Expr) -> bool:
    """Another name for a tensor, or a formula in indices such as `(i < j)`."""
    if isinstance(expr, Access):
        return True
    return not reads_tensors(expr) and not has_aggregate(expr) and size(expr) <= _LARGEST_FORMULA
