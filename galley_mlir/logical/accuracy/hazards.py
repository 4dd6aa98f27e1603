"""Finds the floating-point sums that could lose digits if they were multiplied out.

An expansion's error goes with the size of its terms, and a factor such as `X[i,j] - m[j]` may be
far smaller than its own. That is a hazard where

- two such factors meet, as in a square or a covariance, or
- one is a difference that the program takes almost exactly, as in `(X[i,j] - m[j]) * v[j]`.

It is none where the program's own error is already that large: in `(X[i,j] - u[i] * v[j]) * w[j]`,
which rounds the product, in a chain of matrix products, and in a plain sum of three terms or more.

>>> try_rule(guard_hazards, "y[i] = sum[j]((X[i,j] - m[j]) * v[j])", X="sparse")
y[i] = guard(sum[j]((X[i,j] + -1.0 * m[j]) * v[j]))

A guard changes no value. It keeps the other rules out, and leaves the sum to `accuracy.guard`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.expr import Aggregate, Expr, Index, Map, accesses, children, with_children
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.queries.redo import Method
from galley_mlir.logical.analysis import marks
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import (
    combine,
    has_aggregate,
    is_map,
    is_subtraction,
    names_read,
    operands,
    reads_tensors,
)
from galley_mlir.logical.rules.lift_aggregates import expose_products
from galley_mlir.stats import dense_size

_MOST_SCALE = 16
"""How many times larger than the other terms those of a difference may be, and be reordered."""


class SumTerm(NamedTuple):
    """`sum[reduced](weights * factors)`. It is a hazard if it has factors: those may cancel."""

    reduced: tuple[Index, ...]
    weights: tuple[Expr, ...]
    factors: tuple[Expr, ...] = ()

    @property
    def written(self) -> Aggregate:
        return Aggregate(ADD, self.reduced, combine(MULTIPLY, [*self.factors, *self.weights]))


def guard_hazards(statement: Query, context: RuleContext) -> Query:
    expr = Hazards(context).protect(statement.expr, context.methods)
    return Query(statement.name, statement.indices, expr)


def is_sum(expr: Expr) -> bool:
    """Whether it is a floating-point sum, of terms or along indices, which may be expanded."""
    if isinstance(expr, Aggregate):
        return expr.op == ADD and expr.dtype.kind in "fc"
    is_open = isinstance(expr, Map) and expr.op in (ADD, marks.SPLIT)
    return is_open and expr.dtype.kind in "fc" and bool(expr.free)


def terms_or_factors(expr: Expr) -> tuple[Expr, ...]:
    """The terms of a sum or the factors of a product. Anything else, and a `SPLIT`, has none."""
    is_polynomial = is_map(expr, MULTIPLY) or (is_sum(expr) and not is_map(expr, marks.SPLIT))
    return children(expr) if is_polynomial else ()


class Hazards:
    """Finds hazards, and seals the factors that must not be multiplied out unchecked."""

    def __init__(self, context: RuleContext) -> None:
        self._catalog, self._laws = context.catalog, context.laws
        self._protected: set[Expr] = set()

    def protect(self, expr: Expr, methods: tuple[Method, ...] = marks.FIRST_METHODS) -> Expr:
        """Put a guard around each sum that holds a hazard. `methods` go to the outermost ones."""
        if not marks.is_guarded(expr) and expr not in self._protected:
            expr = self._protect(expr, methods)
            self._protected.add(expr)
        return expr

    def _protect(self, expr: Expr, methods: tuple[Method, ...]) -> Expr:
        if isinstance(expr, Aggregate) and is_sum(expr):
            node = self._protect_within(expr)
            assert isinstance(node, Aggregate)
            safe, terms = self.analyse(node)
            return marks.guarded(node, methods) if any(term.factors for term in terms) else safe
        args = tuple(self.protect(child, methods) for child in children(expr))
        if isinstance(expr, Aggregate):
            args = (self._keep_difference_first(args[0]),)
        if is_map(expr, MULTIPLY) and len(risky := _risky(args)) > 1:
            args = tuple(marks.sealed(x) if x in risky and has_aggregate(x) else x for x in args)
        return expr if args == children(expr) else with_children(expr, args)

    def _keep_difference_first(self, body: Expr) -> Expr:
        """Seal the difference in `t[j] - t0[i] + d[j]`, lest a `min` add `d` to `t` first."""
        if not is_map(body, ADD) or body.dtype.kind != "f" or len(terms_or_factors(body)) < 3:
            return body
        first, second, *rest = terms_or_factors(body)
        difference = Map(ADD, (first, second), body.dtype)

        def size(expr: Expr) -> float:
            return self._laws.values.bounds(expr).magnitude

        def is_in_scale() -> bool:
            return min(size(first), size(second)) <= _MOST_SCALE * max(map(size, rest))

        if not is_subtraction(difference) or self._laws.allow(is_in_scale):
            return body
        return Map(ADD, (marks.sealed(difference), *rest), body.dtype)

    def _protect_within(self, expr: Expr) -> Expr:
        """Protect what stands inside the other functions of a nest of sums and products."""
        if isinstance(expr, Aggregate) and is_sum(expr):
            body = expose_products(expr.body, ADD, self._laws)
            return Aggregate(ADD, expr.indices, self._protect_within(body))
        if isinstance(expr, Map) and terms_or_factors(expr):
            node = Map(expr.op, tuple(map(self._protect_within, expr.args)), expr.dtype)
            return self._seal(node) if self._gains_nothing(node) else node
        if isinstance(expr, Map):
            # An operator such as a division may let the aggregate into an argument.
            args = list(expr.args)
            for k, arg in enumerate(args):
                if may_distribute(expr.op, ADD, expr.dtype, k) and _holds_risk(arg):
                    args[k] = marks.sealed(arg)
            expr = Map(expr.op, tuple(args), expr.dtype)
        return self.protect(expr)

    def analyse(self, node: Aggregate) -> tuple[Aggregate, list[SumTerm]]:
        """The sum with its hazards sealed, and the same sum as terms of one hazard at most."""
        safe, terms = self._analyse(node.indices, (), node.body)
        return Aggregate(ADD, node.indices, safe), terms

    def _analyse(
        self, reduced: tuple[Index, ...], weights: tuple[Expr, ...], product: Expr
    ) -> tuple[Expr, list[SumTerm]]:
        """For `sum[reduced](weights * product)`: the product with its hazards sealed, and terms."""
        factors = list(operands(MULTIPLY, product))
        risky = _risky(factors)
        if len(risky) > 1 or (risky and self._is_difference(risky[0])):
            factors = list(map(self._seal_reductions, factors))
            risky = _risky(factors)
        if len(risky) > 1:
            risky = list(filter(self._may_cancel, risky))
        others = (*weights, *(x for x in factors if x not in risky))
        if len(risky) > 1 or (risky and self._is_difference(risky[0])):
            safe = [self._seal(x) if x in risky else x for x in factors]
            return combine(MULTIPLY, safe), [SumTerm(reduced, others, tuple(risky))]
        whole = combine(MULTIPLY, factors)
        if risky:
            (factor,) = risky
            within = reduced + factor.indices if isinstance(factor, Aggregate) else reduced
            found = [self._analyse(within, others, part) for part in terms_or_factors(factor)]
            terms = [term for _, part_terms in found for term in part_terms]
            has_hazard = any(term.factors for term in terms)
            weighted = Map(MULTIPLY, (factor, *others), factor.dtype)
            can_open = not has_hazard or not others or self._laws.can_expand(weighted, ADD, 0)
            opened = with_children(factor, tuple(part for part, _ in found))
            inner = opened if can_open else self._seal(factor)
            whole = combine(MULTIPLY, [inner if x is factor else x for x in factors])
            if can_open and has_hazard:
                return whole, terms
        return whole, [SumTerm(reduced, (*weights, whole))]

    def _seal(self, factor: Expr) -> Expr:
        return marks.sealed(self.protect(marks.unsplit(factor)))

    def _seal_reductions(self, expr: Expr) -> Expr:
        """Seal each inner sum that is smaller than an operand, such as a mean, to store it."""
        if isinstance(expr, Aggregate):
            entries = max([self._catalog.nnz(x) for x in accesses(expr)], default=0.0)
            is_small = is_sum(expr) and dense_size(expr.free) < entries
            return self._seal(expr) if is_small else expr
        if not terms_or_factors(expr):
            return expr
        node = with_children(expr, tuple(map(self._seal_reductions, terms_or_factors(expr))))
        return self._seal(node) if self._gains_nothing(node) else node

    def _gains_nothing(self, expr: Expr) -> bool:
        """Whether it is a sum of dense terms, one of which reads as many entries as the sum has."""
        if not is_map(expr, ADD) or not is_sum(expr):
            return False
        leaves = _leaves(expr, lambda part: isinstance(part, Aggregate))
        spans = any(x.free == expr.free for x in leaves)
        return spans and not any(map(is_sum, leaves)) and all(map(self._is_dense, leaves))

    def _is_dense(self, leaf: Expr) -> bool:
        """Whether a factor is dense. A small aggregate counts as such, and `(i == j)` does not."""
        if has_aggregate(leaf):
            return dense_size(leaf.free) < max(map(self._catalog.nnz, accesses(leaf)), default=0)
        if len(leaf.free) > 1 and not reads_tensors(leaf):
            return False
        return not any(self._catalog.is_sparse(x) for x in accesses(leaf))

    def _may_cancel(self, expr: Expr) -> bool:
        if is_map(expr, marks.SPLIT) or _has_subtraction(expr):
            return True
        return not self._laws.allow(lambda: self._has_one_sign(expr))

    def _has_one_sign(self, expr: Expr) -> bool:
        parts = terms_or_factors(expr)
        signs = set(map(self._laws.values.sign, parts)) if is_sum(expr) else {1}
        return signs in ({1}, {-1}) and all(map(self._has_one_sign, parts))

    def _is_difference(self, factor: Expr) -> bool:
        """Whether the program takes this sum so exactly that even one such factor is a hazard."""
        if not isinstance(factor, Map):
            return False
        if factor.op == marks.SPLIT:
            return True
        if self.is_rounded(factor):
            return False
        if is_subtraction(factor):
            return True
        if len(factor.args) > 2:
            return False
        first, second = factor.args
        # The rows of two tables in a join are a difference only if their signs show it.
        least = 1 if first.free <= second.free or second.free <= first.free else 0
        sign = self._laws.values.sign
        return not self._laws.allow(lambda: sign(first) * sign(second) >= least)

    def is_rounded(self, factor: Expr) -> bool:
        """Whether a term is a product of dense tensors, rounded anew at each point."""
        for term in (factor,) if isinstance(factor, Aggregate) else terms_or_factors(factor):
            reads = [x for x in _leaves(term, lambda part: is_map(part, ADD)) if x.free]
            is_product = len(reads) > 1 and not any(map(is_sum, reads))
            if is_product and term.free == factor.free and all(map(self._is_dense, reads)):
                return True
        return False


def _risky(factors: Sequence[Expr]) -> list[Expr]:
    """The factors that may cancel: the sums, but for plain contractions that occur only once."""
    sums = [(x, tuple(sorted(names_read(x)))) for x in factors if is_sum(x)]
    counts = Counter(names for _, names in sums)
    return [x for x, names in sums if counts[names] > 1 or not _is_contraction(x)]


def _holds_risk(expr: Expr) -> bool:
    return bool(_risky(operands(MULTIPLY, expr)))


def _is_contraction(expr: Expr) -> bool:
    return isinstance(expr, Aggregate) and not _holds_risk(expr.body)


def _leaves(expr: Expr, is_leaf: Callable[[Expr], bool]) -> list[Expr]:
    """What an expression adds and multiplies, without looking into a part that `is_leaf`."""
    inner = () if is_leaf(expr) else terms_or_factors(expr)
    return [leaf for part in inner for leaf in _leaves(part, is_leaf)] if inner else [expr]


def _has_subtraction(expr: Expr) -> bool:
    is_one = is_map(expr, ADD) and is_sum(expr) and is_subtraction(expr)
    return is_one or any(map(_has_subtraction, terms_or_factors(expr)))
