"""Plans a sum that holds a hazard: as written, or by a cheaper method whose result is checked.

    v[j] = sum[i]((X[i,j] - m[j]) ** 2)

becomes, where `value` is `$1[j] - 2 * m[j] * $2[j] + n * m[j] * m[j]`,

    $1[j] = sum[i](X[i,j] * X[i,j])
    $2[j] = sum[i](X[i,j])
    $3[j] = cancelled(value, ($1[j] + n * m[j] * m[j]) / 256)
    $4[j] = redo($3[j], sum[i]((X[i,j] - m[j]) ** 2))
    v[j]  = or_else($4[j], value)

`ir.redo` says how these run. A redo query comes back here with the methods that are left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Aggregate, Expr, Map
from galley_mlir.ir.operators import ADD, MAXIMUM, MULTIPLY
from galley_mlir.ir.precision import wider
from galley_mlir.ir.redo import OR_ELSE, Method, redo
from galley_mlir.logical.accuracy.checks import Checks, most_loss
from galley_mlir.logical.accuracy.hazards import Hazards, Term
from galley_mlir.logical.accuracy.magnitudes import ABSOLUTE
from galley_mlir.logical.accuracy.methods import can_widen, centred, rounded, widened
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import SPLIT, is_marked, unsplit, unwrapped
from galley_mlir.logical.analysis.terms import combine, has_aggregate
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.rules.background import mark_backgrounds, opened
from galley_mlir.logical.rules.normalize import normalize
from galley_mlir.logical.search.catalog import Catalog

LATER_METHODS = (Method.MEASURE, Method.CENTRE, Method.WIDEN)

CHECKED_GAIN = 0.75
"""A checked plan may have entries to redo, so it is taken only below this share of the cost."""

ALARMS = 3.0
"""How many times less it must cost if entries of well-conditioned data will be redone too."""

CHEAP_REDO = 50 * QUERY
"""A redo that costs less as written is not worth compiling the kernels of another method."""


class SumPlanner(Protocol):
    def plan_sum(self, node: Expr, distribute: bool) -> Expr:
        """An expression over drafts, by the cheapest distribution found if that is allowed."""

    def plan_expanded(self, node: Expr) -> Expr:
        """An expression over drafts, with every sum of terms multiplied out."""


class GuardPlanner:
    def __init__(self, planner: SumPlanner, catalog: Catalog, laws: Laws) -> None:
        self._planner = planner
        self._catalog = catalog
        self._laws = laws
        self._hazards = Hazards(catalog, laws)
        self._checks = Checks(catalog, laws.values, planner.plan_expanded)

    def plan(self, node: Aggregate, methods: Sequence[Method], distribute: bool) -> Expr:
        safe, terms = self._hazards.analyse(node)
        as_written = self._planner.plan_sum(safe, distribute)
        limit = CHECKED_GAIN * self._catalog.cost(as_written)
        is_cheap = Method.EXPAND not in methods and limit < CHEAP_REDO
        if is_cheap or not self._laws.allow():
            return as_written
        if len(terms) > 1:
            plans = [combine(ADD, [self._plan_term(x, methods, distribute) for x in terms])]
        elif not terms[0].factors:
            return as_written
        else:
            forms = [terms[0], *self._with_backgrounds(terms[0], distribute)]
            found = (
                self._by(x, term, methods, distribute, limit) for term in forms for x in methods
            )
            plans = [plan for plan in found if plan is not None]
        best = min(plans, key=self._catalog.cost, default=as_written)
        return best if self._catalog.cost(best) < limit else as_written

    def _with_backgrounds(self, term: Term, distribute: bool) -> list[Term]:
        """The term with the weights that have a background among its factors, under one check."""
        if not distribute or any(map(has_aggregate, term.weights)):
            return []
        marked = mark_backgrounds(term.weights, self._catalog, self._laws)
        splits = tuple(x for x in marked if is_marked(x, SPLIT))
        weights = tuple(x for x in marked if x not in splits)
        return [Term(term.reduced, weights, term.factors + splits)] if splits else []

    def _plan_term(self, term: Term, methods: Sequence[Method], distribute: bool) -> Expr:
        if term.factors:
            return self.plan(term.written, methods, distribute)
        return self._planner.plan_sum(term.written, distribute)

    def _by(
        self, method: Method, term: Term, methods: Sequence[Method], distribute: bool, limit: float
    ) -> Expr | None:
        """The plan by one method, or None if that does not apply or costs more than `limit`."""
        later = LATER_METHODS if method is Method.EXPAND else [x for x in methods if x != method]
        if method is Method.MEASURE:
            condition = self._measured(term)
            return condition and self._redo([condition], term, later)
        form = centred(term, self._catalog) if method is Method.CENTRE else term
        dtype = term.written.dtype
        if form is None or (method is Method.WIDEN and not can_widen(dtype)):
            return None
        if method is Method.WIDEN:
            value = self._planner.plan_sum(widened(form.written), True)
        else:
            total = Aggregate(ADD, form.reduced, opened(form.written.body))
            value = self._planner.plan_sum(total, distribute)
        cost = self._catalog.cost(value)
        if cost >= limit:
            return None
        if (
            method is Method.EXPAND
            and cost >= limit / ALARMS
            and self._checks.may_condemn_falsely(term)
        ):
            return None
        if method is Method.WIDEN:
            value, conditions = self._checked_wide(term, value)
        else:
            conditions = self._checks.cheapest(form, value)
        if not conditions:
            return value
        return Map(OR_ELSE, (self._redo(conditions, term, later), value), dtype)

    def _checked_wide(self, term: Term, wide: Expr) -> tuple[Expr, list[Expr]]:
        """The rounded value of a widened sum, and the conditions under which to redo it."""
        dtype, checks = term.written.dtype, self._checks
        value, is_pairs = rounded(wide, dtype), wider(dtype) == dtype
        if len(term.factors) > 2 or not all(map(self._hazards.is_rounded, term.factors)):
            loss = most_loss(dtype) / float(np.finfo(dtype).eps)
            return value, [checks.by_entry(term, value if is_pairs else wide, loss)]
        # In twice the precision, the square of a rounded difference is as good as written.
        value = apply(MAXIMUM, value, 0) if checks.is_nonnegative(term) else value
        return value, [checks.overflows(term)] if is_pairs else []

    def _measured(self, term: Term) -> Expr | None:
        """The check against the true size of the terms as written, where a split can tell it."""
        if not self._checks.may_condemn_falsely(term) or any(map(has_aggregate, term.factors)):
            return None
        sizes = [apply(ABSOLUTE, unwrapped(unsplit(factor))) for factor in term.factors]
        factors = mark_backgrounds(sizes, self._catalog, self._laws)
        if not any(is_marked(factor, SPLIT) for factor in factors):
            return None
        body = combine(MULTIPLY, [*self._checks.magnitudes.of(term.weights), *factors])
        size = self._planner.plan_expanded(Aggregate(ADD, term.reduced, opened(body)))
        return self._checks.by_entry(term, size, most_loss(size.dtype))

    def _redo(self, conditions: list[Expr], term: Term, methods: Sequence[Method]) -> Expr:
        catalog = self._catalog
        masks = [catalog.share(catalog.draft(None, (), normalize(x))) for x in conditions]
        return catalog.draft_redo(redo(masks, unwrapped(term.written), methods))
