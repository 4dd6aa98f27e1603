"""Pointwise distributivity (paper §4.1): the forms of an aggregate that the planner compares.

    sum[j](t[j] * (S[s,j] + P[p,j]))    becomes  sum[j](t[j] * S[s,j] + t[j] * P[p,j])

It pays when the terms are sparser than their sum, or have fewer indices. In floating point the
terms may cancel, which `logical.accuracy` guards against.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from galley_mlir.ir.expr import Aggregate, Expr, Index, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.terms import combine, is_product, operands, other_arguments
from galley_mlir.logical.rules.repeat import repeat

_MOST_TERMS = 100


def distribute_once(node: Aggregate, laws: Laws) -> Iterator[Aggregate]:
    """Single applications: into one sum go the factors that hold an index, or all the factors."""
    product = node.body
    if not isinstance(product, Map):
        return
    for position in _sums(product, node.op, laws):
        total, others = product.args[position], other_arguments(product, position)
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


def _collect(over: Operator, terms: list[Expr]) -> Iterator[Expr]:
    """Terms that differ only in the order of their factors become one, as in `2 * a * b`."""
    alike: dict[object, list[Expr]] = {}
    for term in terms:
        factors = Counter(term.args) if isinstance(term, Map) and is_product(term) else None
        key = (term.op, frozenset(factors.items())) if isinstance(term, Map) and factors else term
        alike.setdefault(key, []).append(term)
    for copies in alike.values():
        one = repeat(over, Index("", len(copies)), copies[0])
        yield from copies if one is None else [one]


def _sums(product: Map, over: Operator, laws: Laws) -> Iterator[int]:
    """The positions of the factors that the others may be distributed over."""
    if is_product(product):
        for position, factor in enumerate(product.args):
            is_sum = isinstance(factor, Map) and factor.op == over and factor.free
            if is_sum and laws.can_expand(product, over, position):
                yield position
