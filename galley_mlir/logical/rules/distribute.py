"""Multiplies products of sums out (paper §4.1), in the forms that the planner compares.

>>> try_rule(distribute_once, "y[s,p] = sum[j](t[j] * (S[s,j] + P[p,j]))")
y[s,p] = sum[j](t[j] * S[s,j] + t[j] * P[p,j])

It pays when the terms are sparser than their sum, or have fewer indices. In floating point the
terms may cancel, which `logical.accuracy` guards against.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from galley_mlir.ir.expr import Aggregate, Expr, Index, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.terms import combine, is_map, is_product, operands
from galley_mlir.logical.rules.fold_repeats import fold_repeats
from galley_mlir.logical.rules.lift_aggregates import lifted
from galley_mlir.logical.rules.normalize import normalized
from galley_mlir.logical.rules.rename_apart import renamed_apart

_MOST_TERMS = 100
"""The most terms of a full expansion, whose size is exponential in the number of sums."""


def distribute_once(node: Aggregate, laws: Laws) -> Iterator[Aggregate]:
    """Each way to move into one sum the factors that hold an index, or all the factors."""
    product = node.body
    if not isinstance(product, Map):
        return
    for position in _sums(product, node.op, laws):
        others = list(product.args)
        total = others.pop(position)
        groups = [
            tuple(k for k, factor in enumerate(others) if index in factor.free)
            for index in node.indices
            if index in total.free
        ]
        for group in dict.fromkeys([*filter(None, groups), tuple(range(len(others)))]):
            moved = [others[k] for k in group]
            terms = [combine(product.op, [*moved, term]) for term in operands(node.op, total)]
            kept = [factor for k, factor in enumerate(others) if k not in group]
            body = combine(product.op, [*kept, combine(node.op, terms)])
            yield Aggregate(node.op, node.indices, body)


def distribute_fully(node: Aggregate, laws: Laws) -> Aggregate | None:
    """The aggregate of a sum of products, or None if it would have too many terms."""
    terms: list[Expr] = []
    pending = [node.body]
    while pending:
        if len(terms) + len(pending) > _MOST_TERMS:
            return None
        term = pending.pop()
        position = next(_sums(term, node.op, laws), None) if isinstance(term, Map) else None
        if isinstance(term, Map) and position is not None:
            before, after = term.args[:position], term.args[position + 1 :]
            parts = operands(node.op, term.args[position])
            pending += [combine(term.op, [*before, part, *after]) for part in reversed(parts)]
        else:
            terms.append(term)
    if len(terms) == 1:
        return None
    return Aggregate(node.op, node.indices, combine(node.op, _collect(node.op, terms)))


def multiplied_out(expr: Expr, laws: Laws) -> Expr:
    """A sum with all its products multiplied out and an aggregate for each term, with no search."""
    expr = lifted(renamed_apart(normalized(expr), {}), laws)
    if isinstance(expr, Aggregate):
        expr = distribute_fully(expr, laws) or expr
    if isinstance(expr, Aggregate) and is_map(expr.body, ADD):
        return combine(ADD, [Aggregate(ADD, expr.indices, term) for term in expr.body.args])
    return expr


def _collect(over: Operator, terms: list[Expr]) -> Iterator[Expr]:
    """Terms that differ only in the order of their factors become one, as in `2 * a * b`."""
    alike: dict[object, list[Expr]] = {}
    for term in terms:
        key = (term.op, frozenset(Counter(term.args).items())) if is_product(term) else term
        alike.setdefault(key, []).append(term)
    for copies in alike.values():
        one = fold_repeats(over, Index("", len(copies)), copies[0])
        yield from copies if one is None else [one]


def _sums(product: Map, over: Operator, laws: Laws) -> Iterator[int]:
    """The positions of the factors that the others may be distributed over."""
    if is_product(product):
        for position, factor in enumerate(product.args):
            if is_map(factor, over) and factor.free and laws.can_expand(product, over, position):
                yield position
