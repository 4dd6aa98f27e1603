"""Keeps a result sparse where a fill annihilates most values of a smaller operand, if not all.

Bounds on `d` cannot show that `A[i,j] / d[i]` is sparse when `d` has both signs, or one zero. So

    C[i,j] = A[i,j] / d[i]

becomes

    odd[i] = differs(0 / d[i], 0)
    C[i,j] = where(differs(A[i,j], 0) | odd[i], A[i,j] / d[i], 0)

which visits the entries of `A`, and only those whole rows that `odd` marks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, ordered_indices, rewrite
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import OR, WHERE
from galley_mlir.ir.traits import Traits
from galley_mlir.physical.specialize import Simplifier

LEAST_SAVING = 2**20
"""How many visits must be at stake."""

LEAST_RATIO = 16


class FullFibers(NamedTuple):
    """Each mark gives the result `length` entries, except maybe where `sparse` has its own."""

    marks: str
    length: float
    sparse: str


def mark_exceptions(
    query: LogicalQuery,
    simplifier: Simplifier,
    traits: Mapping[str, Traits],
    fresh_name: Callable[[], str],
) -> tuple[tuple[LogicalQuery, ...], FullFibers | None] | None:
    """The query that marks the exceptions and the one that reads it, or None if nothing is won."""
    for node in _dense_nodes(query.body, simplifier):
        for position, (sparse, other) in enumerate((node.args, node.args[::-1])):
            fill = simplifier.fill(sparse)
            if fill is None or simplifier.fill(other) is not None or not sparse.free:
                continue
            entries = sum(2.0 ** traits[access.name].size_class for access in accesses(sparse))
            visits = entries * _size(node) / _size(sparse) + _size(other)
            if not entries or _size(node) < max(LEAST_RATIO * visits, LEAST_SAVING):
                continue
            usual = _usual_result(node, position, fill, other)
            if usual is None or not other.free < node.free:
                continue
            at_fill = replace(node, args=(Literal(fill), other)[:: -1 if position else 1])
            name = fresh_name()
            is_odd = differs(at_fill, Literal(usual))
            odd = LogicalQuery(name, ordered_indices(other), None, (), is_odd)
            mask = apply(OR, differs(sparse, Literal(fill)), Access(name, odd.indices, odd.dtype))
            masked = Map(WHERE, (mask, node, Literal(usual)), node.dtype)
            queries = odd, replace(query, body=substitute(query.body, node, masked))
            is_result = query.op is None and node == query.body and sparse.free == node.free
            if is_result and isinstance(sparse, Access):
                return queries, FullFibers(name, _size(node) / _size(other), sparse.name)
            return queries, None
    return None


def substitute(body: Expr, part: Expr, replacement: Expr) -> Expr:
    return rewrite(body, lambda node: replacement if node == part else node)


def _size(expr: Expr) -> float:
    return math.prod(float(index.extent) for index in expr.free)


def _dense_nodes(expr: Expr, simplifier: Simplifier) -> Iterator[Map]:
    """The binary operators without a fill that no sparse operand masks."""
    if isinstance(expr, Map) and expr.op != WHERE and not _is_sparse(expr, simplifier):
        if len(expr.args) == 2 and simplifier.fill(expr) is None:
            yield expr
        for arg in expr.args:
            yield from _dense_nodes(arg, simplifier)


def _is_sparse(expr: Expr, simplifier: Simplifier) -> bool:
    if not isinstance(expr, Map):
        return simplifier.fill(expr) is not None
    _, drivers, annihilating = simplifier.supports[expr]
    sides = [_is_sparse(expr.args[position], simplifier) for position in drivers]
    return bool(sides) and (any if annihilating else all)(sides)


def _usual_result(node: Map, position: int, fill: Scalar, other: Expr) -> Scalar | None:
    """What the operator gives at the fill, if two ordinary values agree on it. It is a guess."""
    kind = other.dtype.kind
    for samples in ((2, 3), (-2, -3))[: 0 if kind == "b" else 2 if kind == "f" else 1]:
        first, second = (
            fold(node.op, (fill, other.dtype.type(x))[:: -1 if position else 1], node.dtype)
            for x in samples
        )
        if same_value(first, second):
            return first
    return None
