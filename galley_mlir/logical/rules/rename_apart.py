"""Gives every bound index a name of its own (paper §4.1, rule 4)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    IndexValue,
    Map,
    rename_indices,
    walk,
)


def rename_apart(expr: Expr, free: Mapping[Index, Index], avoid: Iterable[Index] = ()) -> Expr:
    """Rename free indices as `free` says, and bound ones so that no two indices share a name.

    `sum[j](A[i,j]) * sum[j](B[i,j])` becomes `sum[j](A[i,j]) * sum[j2](B[i,j2])`.
    """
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
        return node

    return visit(expr, free)


def bound_by_number(expr: Expr) -> Expr:
    """The same for all expressions that differ only in the names of their bound indices."""
    bound = (index for node in walk(expr) if isinstance(node, Aggregate) for index in node.indices)
    names = {index: Index(f"#{k}", index.extent) for k, index in enumerate(dict.fromkeys(bound))}
    return rename_indices(expr, names) if names else expr
