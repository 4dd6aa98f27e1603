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
from galley_mlir.ir.redo import OR_ELSE, Method, redo
from galley_mlir.logical.accuracy.checks import ABSOLUTE, Checks, most_loss
from galley_mlir.logical.accuracy.hazards import Hazards, Term
from galley_mlir.logical.accuracy.methods import can_widen, centred, rounded, widened
from galley_mlir.logical.background import mark_backgrounds, opened
from galley_mlir.logical.catalog import Catalog
from galley_mlir.logical.cost import QUERY
from galley_mlir.logical.laws import Laws
from galley_mlir.logical.marks import SPLIT, is_marked, unsplit, unwrapped
from galley_mlir.logical.normalize import normalize
from galley_mlir.logical.terms import combine, has_aggregate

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
        else:
            found = (self._by(x, terms[0], methods, distribute, limit) for x in methods)
            plans = [plan for plan in found if plan is not None and terms[0].factors]
        best = min(plans, key=self._catalog.cost, default=as_written)
        return best if self._catalog.cost(best) < limit else as_written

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
            value = rounded(self._planner.plan_sum(widened(form.written), True), dtype)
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
        return Map(OR_ELSE, (self._redo(conditions, term, later), value), dtype)

    def _checked_wide(self, term: Term, value: Expr) -> tuple[Expr, list[Expr]]:
        """In twice the precision, the square of a rounded difference is as good as written."""
        info = np.finfo(value.dtype)
        if not all(map(self._hazards.is_rounded, term.factors)) or len(term.factors) > 2:
            return value, [self._checks.by_entry(term, value, most_loss(info.dtype) / info.eps)]
        if self._checks.is_nonnegative(term):
            value = apply(MAXIMUM, value, 0)
        return value, [self._checks.overflows(term)]

    def _measured(self, term: Term) -> Expr | None:
        """The check against the true size of the terms as written, where a split can tell it."""
        if not self._checks.may_condemn_falsely(term) or any(map(has_aggregate, term.factors)):
            return None
        sizes = [apply(ABSOLUTE, unwrapped(unsplit(factor))) for factor in term.factors]
        factors = mark_backgrounds(sizes, self._catalog, self._laws)
        if not any(is_marked(factor, SPLIT) for factor in factors):
            return None
        body = combine(MULTIPLY, [*self._checks.magnitudes(term.weights), *factors])
        size = self._planner.plan_expanded(Aggregate(ADD, term.reduced, opened(body)))
        return self._checks.by_entry(term, size, most_loss(size.dtype))

    def _redo(self, conditions: list[Expr], term: Term, methods: Sequence[Method]) -> Expr:
        catalog = self._catalog
        masks = [catalog.share(catalog.draft(None, (), normalize(x))) for x in conditions]
        return catalog.draft_redo(redo(masks, unwrapped(term.written), methods))
