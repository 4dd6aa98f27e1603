"""Gives every bound index a name of its own (paper §4.1, rule 4).

>>> try_rule(rename_apart, "y[i] = sum[j](A[i,j]) ** 2")
y[i] = sum[j](A[i,j]) * sum[j2](A[i,j2])

`normalize` had copied the sum. Later rules may now move either copy without capturing an index.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Map, Sweep
from galley_mlir.ir.input import Query
from galley_mlir.logical.analysis.context import RuleContext


def rename_apart(statement: Query, context: RuleContext) -> Query:
    expr = renamed_apart(statement.expr, {}, statement.indices)
    return Query(statement.name, statement.indices, expr)


def renamed_apart(expr: Expr, free: Mapping[Index, Index], avoid: Iterable[Index] = ()) -> Expr:
    """Rename free indices as `free` says, and bound ones so that no two indices share a name."""
    taken = {free.get(index, index).name for index in expr.free} | {i.name for i in avoid}

    def fresh(index: Index) -> Index:
        name = index.name
        if name in taken:
            stem = name.rstrip("0123456789")
            name = next(f"{stem}{n}" for n in itertools.count(2) if f"{stem}{n}" not in taken)
        taken.add(name)
        return Index(name, index.extent)

    def visit(node: Expr, scope: Mapping[Index, Index]) -> Expr:
        match node:
            case Access(name, indices, dtype):
                renamed = tuple([scope.get(index, index) for index in indices])
                return node if renamed == indices else Access(name, renamed, dtype)
            case IndexValue(index):
                return IndexValue(scope.get(index, index))
            case Map(op, args, dtype):
                return Map(op, tuple([visit(arg, scope) for arg in args]), dtype)
            case Aggregate(op, indices, body):
                bound = {index: fresh(index) for index in indices}
                return Aggregate(op, tuple(bound.values()), visit(body, {**scope, **bound}))
            case Sweep(verb, index, into, args, dtype):
                along = scope.get(index, index) if index == into else fresh(index)
                inside = tuple([visit(arg, {**scope, index: along}) for arg in args])
                return Sweep(verb, along, scope.get(into, into), inside, dtype)
        return node

    return visit(expr, free)
