"""Plans a sum that holds a hazard: as written, or by a cheaper method whose result is checked.

>>> show(example("v[j] = sum[i]((X[i,j] - m[j]) ** 2)", X="sparse", i=10**5).plan())
$1[j] = sum[i](X[i,j] * X[i,j])
$2[j] = sum[i](X[i,j])
$3[j] = cancelled($1[j] - 2.0 * m[j] * $2[j] + 100000.0 * m[j] * m[j],
                  ($1[j] + 100000.0 * m[j] * m[j]) * 0.00390625)
$4[j] = redo($3[j], sum[i](square(X[i,j] - m[j])))
v[j] = or_else($4[j], $1[j] - 2.0 * m[j] * $2[j] + 100000.0 * m[j] * m[j])

The expansion visits only stored entries. `ir.redo` says how the last three queries run. A redo
query comes back here with the methods that are left.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import Aggregate, Expr, Map
from galley_mlir.ir.operators import ADD, MAXIMUM, MULTIPLY, REAL
from galley_mlir.ir.precision import wider
from galley_mlir.ir.queries.redo import OR_ELSE, Method, redo
from galley_mlir.logical.accuracy.checks import Checks, most_loss
from galley_mlir.logical.accuracy.hazards import Hazards, SumTerm
from galley_mlir.logical.accuracy.magnitudes import ABSOLUTE
from galley_mlir.logical.accuracy.methods import centred, widened
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.marks import SPLIT, unsplit, unwrapped
from galley_mlir.logical.analysis.terms import combine, has_aggregate, is_map
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.rules.backgrounds.split_background import mark_backgrounds, open_splits
from galley_mlir.logical.rules.distribute import multiplied_out
from galley_mlir.logical.rules.normalize import normalized

LATER_METHODS = (Method.MEASURE, Method.CENTRE, Method.WIDEN)
"""The methods for the entries that fail the check of the expansion."""

CHECKED_GAIN = 0.75
"""A checked plan may have entries to redo, so it is taken only below this share of the cost."""

ALARMS = 3.0
"""How many times less it must cost if well-conditioned entries will be redone too."""

CHEAP_REDO = 50 * QUERY
"""A redo that costs less as written, in ns, is not worth compiling another method for."""


class GuardPlanner:
    """Plans guarded sums. `plan_sum(expr, distribute)` plans any other, over drafts."""

    def __init__(self, context: RuleContext, plan_sum: Callable[[Expr, bool], Expr]) -> None:
        self._context, self._catalog, self._laws = context, context.catalog, context.laws
        self._plan_sum = plan_sum
        self._hazards = Hazards(context)
        self._checks = Checks(context, self._plan_expanded)

    def plan(self, node: Aggregate, methods: Sequence[Method], distribute: bool) -> Expr:
        safe, terms = self._hazards.analyse(node)
        as_written = self._plan_sum(safe, distribute)
        limit = CHECKED_GAIN * self._catalog.cost(as_written)
        is_cheap = Method.EXPAND not in methods and limit < CHEAP_REDO
        if is_cheap or not self._laws.allow():
            return as_written
        plans: list[Expr | None]
        if len(terms) > 1:
            plans = [combine(ADD, [self._plan_term(x, methods, distribute) for x in terms])]
        elif not terms[0].factors:
            return as_written
        else:
            forms = [terms[0], *self._with_backgrounds(terms[0], distribute)]
            plans = [self._by(way, x, methods, distribute, limit) for x in forms for way in methods]
        best = min(filter(None, plans), key=self._catalog.cost, default=as_written)
        return best if self._catalog.cost(best) < limit else as_written

    def _plan_expanded(self, expr: Expr) -> Expr:
        return self._plan_sum(multiplied_out(expr, self._laws), False)

    def _with_backgrounds(self, term: SumTerm, distribute: bool) -> list[SumTerm]:
        """Another form of the term, if any weight has a background: that becomes a factor."""
        if not distribute or any(map(has_aggregate, term.weights)):
            return []
        marked = mark_backgrounds(term.weights, self._context)
        splits = tuple(x for x in marked if is_map(x, SPLIT))
        weights = tuple(x for x in marked if x not in splits)
        return [SumTerm(term.reduced, weights, term.factors + splits)] if splits else []

    def _plan_term(self, term: SumTerm, methods: Sequence[Method], distribute: bool) -> Expr:
        if term.factors:
            return self.plan(term.written, methods, distribute)
        return self._plan_sum(term.written, distribute)

    def _by(
        self,
        method: Method,
        term: SumTerm,
        methods: Sequence[Method],
        distribute: bool,
        limit: float,
    ) -> Expr | None:
        """The plan by one method, or None if that does not apply or costs more than `limit`."""
        later = LATER_METHODS if method is Method.EXPAND else [x for x in methods if x != method]
        if method is Method.MEASURE:
            condition = self._measured(term)
            return condition and self._redo([condition], term, later)
        form = centred(term, self._catalog) if method is Method.CENTRE else term
        dtype = term.written.dtype
        if form is None or (method is Method.WIDEN and dtype == np.complex128):
            return None
        if method is Method.WIDEN:
            value = self._plan_sum(widened(form.written), True)  # even if `distribute` is off
        else:
            total = Aggregate(ADD, form.reduced, open_splits(form.written.body))
            value = self._plan_sum(total, distribute)
        cost = self._catalog.cost(value)
        is_marginal = method is Method.EXPAND and cost >= limit / ALARMS
        if cost >= limit or (is_marginal and self._checks.has_false_alarms(term)):
            return None
        if method is Method.WIDEN:
            value, conditions = self._checked_wide(term, value)
        else:
            conditions = self._checks.cheapest(form, value)
        if not conditions:
            return value
        return Map(OR_ELSE, (self._redo(conditions, term, later), value), dtype)

    def _checked_wide(self, term: SumTerm, wide: Expr) -> tuple[Expr, list[Expr]]:
        """The rounded value of a widened sum, and the conditions under which to redo it."""
        dtype, checks = term.written.dtype, self._checks
        is_pairs = wider(dtype) == dtype
        value = apply(REAL, wide) if is_pairs else cast(wide, dtype)
        if len(term.factors) > 2 or not all(map(self._hazards.is_rounded, term.factors)):
            loss = most_loss(dtype) / float(np.finfo(dtype).eps)
            return value, [checks.by_entry(term, value if is_pairs else wide, loss)]
        # In twice the precision, the square of a rounded difference is as good as written.
        value = apply(MAXIMUM, value, 0) if checks.is_nonnegative(term) else value
        return value, [checks.overflows(term)] if is_pairs else []

    def _measured(self, term: SumTerm) -> Expr | None:
        """The check against the true size of the terms as written, where a split can tell it."""
        if not self._checks.has_false_alarms(term) or any(map(has_aggregate, term.factors)):
            return None
        sizes = [apply(ABSOLUTE, unwrapped(unsplit(factor))) for factor in term.factors]
        factors = mark_backgrounds(sizes, self._context)
        if not any(is_map(factor, SPLIT) for factor in factors):
            return None
        body = combine(MULTIPLY, [*self._checks.magnitudes.of(term.weights), *factors])
        size = self._plan_expanded(Aggregate(ADD, term.reduced, open_splits(body)))
        return self._checks.by_entry(term, size, most_loss(size.dtype))

    def _redo(self, conditions: list[Expr], term: SumTerm, methods: Sequence[Method]) -> Expr:
        """Draft the query that computes the term again wherever one of the conditions holds."""
        masks = [self._catalog.draft_shared(None, (), normalized(x)) for x in conditions]
        return self._catalog.draft_shared(None, (), redo(masks, unwrapped(term.written), methods))
