"""Keeps a result sparse where a fill annihilates most values of a smaller operand, if not all.

Bounds on `d` cannot show that `A[i,j] / d[i]` is sparse when `d` has both signs, or one zero. So a
first query marks the exceptions, and the second visits the entries of `A` and the marked rows.

>>> from tests.physical.examples import rewritten
>>> rewritten(mark_exceptions, "C[i,j] = A[i,j] / d[i]", A="sparse", j=5000)
C$1[i] = is_not(0.0 / d[i], 0.0)
C[i,j] = where(is_not(A[i,j], 0.0) | C$1[i], A[i,j] / d[i], 0.0)
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Index, Literal, Map, accesses, ordered_indices
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import OR, WHERE
from galley_mlir.physical.rewrites.context import FullFibers, RewriteContext, Split, substitute

LEAST_SAVING = 2**20  # the points that a dense kernel would visit
LEAST_RATIO = 16  # of those points, to the ones that are still visited

_MADE_BY_REWRITE = re.compile(r".+\$\d+")

_Candidate: TypeAlias = tuple[Map, Expr, Scalar, Expr, Scalar]
"""A node, its sparse part, that part's fill, the node at that fill, and what this usually gives."""


def mark_exceptions(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    for node, sparse, fill, at_fill, usual in _candidates(query, context):
        entries = sum(2.0 ** context.traits[x.name].size_class for x in accesses(sparse))
        visits = entries * _size(node) / _size(sparse) + _size(at_fill)
        if not entries or _size(node) < max(LEAST_RATIO * visits, LEAST_SAVING):
            continue
        name = context.fresh_name()
        is_odd = differs(at_fill, Literal(usual))
        odd = LogicalQuery(name, ordered_indices(at_fill), None, (), is_odd)
        mask = apply(OR, differs(sparse, Literal(fill)), Access(name, odd.indices, odd.dtype))
        masked = Map(WHERE, (mask, node, Literal(usual)), node.dtype)
        queries = odd, replace(query, body=substitute(query.body, node, masked))
        is_result = query.op is None and node == query.body and sparse.free == node.free
        if is_result and isinstance(sparse, Access):
            return Split(queries, FullFibers(name, _size(node) / _size(at_fill), sparse.name))
        return Split(queries)
    return query


def is_marked(expr: Map) -> bool:
    """Whether it is the `where` that `mark_exceptions` puts around a node."""
    match expr.args:
        case (Map(op, (_, Access(name))), _, Literal()) if op == OR and expr.op == WHERE:
            return bool(_MADE_BY_REWRITE.fullmatch(name))
    return False


def _candidates(query: LogicalQuery, context: RewriteContext) -> Iterator[_Candidate]:
    body = query.body
    if _size(body) < LEAST_SAVING:
        return
    for node in _dense_nodes(body, context):
        for position, (sparse, other) in enumerate((node.args, node.args[::-1])):
            fill = context.fill(sparse)
            is_smaller = other.free < node.free and context.fill(other) is None
            if fill is None or not is_smaller or other.dtype.kind == "b":
                continue
            at_fill = replace(node, args=(Literal(fill), other)[:: -1 if position else 1])
            probe = substitute(at_fill, other, Access("other", (), other.dtype))
            guesses = _usual_values(probe, (1, -1) if other.dtype.kind == "f" else (1,))
            if (usual := next(guesses, None)) is not None:
                yield node, sparse, fill, at_fill, usual
    # What a rewrite has made would match again.
    names = (query.name, *(access.name for access in accesses(body)))
    if not any(map(_MADE_BY_REWRITE.fullmatch, names)):
        yield from _compound_candidates(body, context)


def _compound_candidates(node: Expr, context: RewriteContext) -> Iterator[_Candidate]:
    """Whole expressions around one sparse part, as in `where(d[i] > 0, A[i,j] / d[i], 0)`."""
    if not isinstance(node, Map) or not node.free or _is_sparse(node, context, node.free):
        return
    parts = set(_sparse_parts(node, context, node.free))
    if len(parts) == 1 and (fill := context.fill(sparse := parts.pop())) is not None:
        at_fill = substitute(node, sparse, Literal(fill))
        if at_fill.free and at_fill.free < node.free:
            known = context.fill(node)
            for usual in _usual_values(at_fill, (1, -1)):
                if known is None or same_value(usual, known):
                    yield node, sparse, fill, at_fill, usual
    for arg in node.args:
        yield from _compound_candidates(arg, context)


def _sparse_parts(expr: Expr, context: RewriteContext, span: frozenset[Index]) -> Iterator[Expr]:
    if _is_sparse(expr, context, span):
        yield expr
    elif isinstance(expr, Map):
        for arg in expr.args:
            yield from _sparse_parts(arg, context, span)


def _usual_values(expr: Expr, signs: tuple[int, ...]) -> Iterator[Scalar]:
    """Guesses at what the expression gives: what two ordinary operands of each sign agree on."""
    pairs = ((_sample(expr, 2 * sign), _sample(expr, 3 * sign)) for sign in signs)
    return (first for first, second in pairs if same_value(first, second))


def _sample(expr: Expr, number: int) -> Scalar:
    """The value where every operand is this number, or for a boolean whether that is odd."""
    if isinstance(expr, Map):
        return fold(expr.op, [_sample(arg, number) for arg in expr.args], expr.dtype)
    if isinstance(expr, Literal):
        return expr.value
    kind = expr.dtype.kind
    return expr.dtype.type(number % 2 if kind == "b" else abs(number) if kind == "u" else number)


def _size(expr: Expr) -> float:
    return math.prod(float(index.extent) for index in expr.free)


def _dense_nodes(expr: Expr, context: RewriteContext) -> Iterator[Map]:
    """The binary operators without a fill that no sparse operand masks."""
    if isinstance(expr, Map) and expr.op != WHERE and not _is_sparse(expr, context):
        if len(expr.args) == 2 and context.fill(expr) is None:
            yield expr
        for arg in expr.args:
            yield from _dense_nodes(arg, context)


def _is_sparse(expr: Expr, context: RewriteContext, span: frozenset[Index] = frozenset()) -> bool:
    """Whether the expression is driven by sparse operands that have all the indices of `span`."""
    if not isinstance(expr, Map):
        return context.fill(expr) is not None and span <= expr.free
    _, drivers, annihilating = context.supports[expr]
    sides = [_is_sparse(expr.args[position], context, span) for position in drivers]
    return bool(sides) and (any if annihilating else all)(sides)
