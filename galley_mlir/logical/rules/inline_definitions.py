"""Puts definitions in the place of their names, so that rewrites reach across statements.

>>> try_rule(inline_definitions, "X[i,j] = u[i] * v[j]; y[i] = sum[j](X[i,j] * t[j])")
X[i,j] = u[i] * v[j]
y[i] = sum[j](u[i] * v[j] * t[j])

The rule takes what is read once, or costs nothing. `search.statements` tries the rest by cost.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from galley_mlir.ir.expr import Access, Expr, Sweep, rewrite
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.rules.rename_apart import renamed_apart

_DEEPEST = 64
"""The most levels of a statement after inlining. Rules recurse, on Python's stack."""

_LARGEST = 400
"""The most nodes that the copies of one definition may add, which bounds planning time."""

_LARGEST_FORMULA = 32
"""The most nodes of a formula in indices that counts as free to evaluate."""


def inline_definitions(program: InputProgram) -> InputProgram:
    queries = terms.queries_of(program)
    uses = Counter(name for query in queries for name in terms.names_read(query.expr))
    uses.update(program.outputs)
    done: dict[str, Query] = {}
    for query in queries:
        read = {name: done[name] for name in terms.names_read(query.expr) if name in done}
        chosen = inlinable(query, {name: read[name] for name in read if uses[name] == 1})
        chosen |= {name: read[name] for name in read if _is_free(read[name].expr)}
        done[query.name] = inline(query, chosen) if chosen else query
    return InputProgram(tuple(done.values()), program.outputs)


def inline(query: Query, definitions: Mapping[str, Query]) -> Query:
    def substitute(node: Expr) -> Expr:
        if not isinstance(node, Access) or node.name not in definitions:
            return node
        definition = definitions[node.name]
        names = dict(zip(definition.indices, node.indices, strict=True))
        return renamed_apart(definition.expr, names, node.indices)

    return Query(query.name, query.indices, rewrite(query.expr, substitute))


def inlinable(reader: Query, definitions: Mapping[str, Query]) -> dict[str, Query]:
    """The definitions that leave the reader small enough to plan, and shallow enough to walk.

    A sweep is never among them.
    """
    uses = Counter(terms.names_read(reader.expr))
    room = _DEEPEST - terms.depth(reader.expr)
    return {
        name: definition
        for name, definition in definitions.items()
        if not isinstance(definition.expr, Sweep)
        and uses[name] * terms.size(definition.expr) <= _LARGEST
        and terms.depth(definition.expr) <= room
    }


def _is_free(expr: Expr) -> bool:
    """Whether it only renames a tensor, or is a small formula in indices such as `(i < j)`."""
    if isinstance(expr, Access | Sweep):
        return isinstance(expr, Access)
    is_formula = not terms.reads_tensors(expr) and not terms.has_aggregate(expr)
    return is_formula and terms.size(expr) <= _LARGEST_FORMULA
