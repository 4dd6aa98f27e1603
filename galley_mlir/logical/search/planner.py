"""Plans one expression: turns its aggregates into drafts, innermost first (paper §4.4 and §4.5).

An aggregate that could not be lifted into the one around it must be computed before it, so
working from the inside out respects the restrictions on the elimination order.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Map, ordered_indices, rename_indices
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.logical.accuracy.guard import GuardPlanner
from galley_mlir.logical.accuracy.hazards import FIRST_METHODS
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import SEAL, SPLIT, Guard, is_marked
from galley_mlir.logical.analysis.terms import (
    combine,
    is_product,
    operands,
    other_arguments,
    replace_argument,
)
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.rules.background import DENSEST, count_background, mark_backgrounds, opened
from galley_mlir.logical.rules.collapse_self_joins import collapse_self_joins
from galley_mlir.logical.rules.distribute import distribute_fully, distribute_once
from galley_mlir.logical.rules.lift_aggregates import lift_aggregates
from galley_mlir.logical.rules.normalize import normalize
from galley_mlir.logical.rules.push_masks import push_masks
from galley_mlir.logical.rules.rename_apart import rename_apart
from galley_mlir.logical.rules.repeat import repeat
from galley_mlir.logical.search.canonical import canonical_form
from galley_mlir.logical.search.catalog import Catalog
from galley_mlir.logical.search.eliminate import Eliminator, Residual
from galley_mlir.logical.search.order import search_order

CLEAR_GAIN = 0.85
"""A form that departs from the program is taken only if it costs less than this share."""

_STEPS_A_SEARCH = 600

WORTH_A_SPLIT = 4 * QUERY


@dataclass
class Effort:
    """What a program's searches may still spend, in steps, and what they have found."""

    order_steps: int
    distributions: int
    orders: dict[str, tuple[tuple[Index, ...], Expr]] = field(default_factory=dict)
    """By the canonical form of an aggregate: its free indices in that form, and its plan."""


class Planner:
    def __init__(self, catalog: Catalog, laws: Laws, effort: Effort, distribute: bool) -> None:
        self._may_distribute = distribute
        self._catalog = catalog
        self._laws = laws
        self._effort = effort
        self._plans: dict[tuple[Aggregate, bool], Expr] = {}
        self._guards = GuardPlanner(self, catalog, laws)
        self._guarded: dict[Expr, Expr] = {}

    def plan(self, expr: Expr, distribute: bool) -> Expr:
        """A pointwise expression over drafts, equal to `expr`."""
        match expr:
            case Map(Guard(methods=methods), (Aggregate() as node,)):
                if expr not in self._guarded:
                    self._guarded[expr] = self._guards.plan(node, methods, self._may_distribute)
                return self._guarded[expr]
        if isinstance(expr, Map):
            expr = push_masks(expr, self._catalog, self._laws)
        if isinstance(expr, Map):
            args = tuple(self.plan(arg, distribute) for arg in expr.args)
            if expr.op == SEAL and isinstance(args[0], Access) and args != expr.args:
                return args[0]  # a draft is evaluated first in any case
            return combine(expr.op, args) if expr.op.associative else Map(expr.op, args, expr.dtype)
        if not isinstance(expr, Aggregate):
            return expr
        if (expr, True) in self._plans:
            # A trial of the aggregate around this one builds on its best plan.
            return self._plans[expr, True]
        if (expr, distribute) not in self._plans:
            collapsed = collapse_self_joins(expr, self._catalog.tensors, self._catalog.singletons)
            if collapsed is not expr:
                return self.plan(collapsed, distribute)
            body = self.plan(expr.body, distribute)
            best = self._reduce(expr.op, expr.indices, body)
            if distribute:
                best = self._distribute(expr, best)
                best = self._split(Aggregate(expr.op, expr.indices, body), best)
            self._plans[expr, distribute] = best
        return self._plans[expr, distribute]

    def plan_sum(self, node: Expr, distribute: bool) -> Expr:
        """The plan of an expression whose aggregates are yet to be lifted."""
        return self.plan(lift_aggregates(node, self._laws), distribute)

    def plan_expanded(self, node: Expr) -> Expr:
        """The plan of a sum with all its products multiplied out, which takes no search."""
        expr = lift_aggregates(rename_apart(normalize(node), {}), self._laws)
        if isinstance(expr, Aggregate):
            expr = distribute_fully(expr, self._laws) or expr
        if isinstance(expr, Aggregate) and is_marked(expr.body, ADD):
            terms = [Aggregate(ADD, expr.indices, term) for term in operands(ADD, expr.body)]
            expr = combine(ADD, terms)
        return self.plan_sum(expr, False)

    def _split(self, node: Aggregate, best: Expr) -> Expr:
        """Try a sum as its stored entries and its background. Its body holds no aggregate."""
        if node.op != ADD or self._catalog.cost(best) < WORTH_A_SPLIT:
            return best
        for form in count_background(node, self._catalog):
            best = self.cheaper(best, self.plan(form, False))
        if self._catalog.density(node.body) <= DENSEST and not is_marked(node.body, MULTIPLY):
            return best  # the kernels count a constant background
        factors = mark_backgrounds(operands(MULTIPLY, node.body), self._catalog, self._laws)
        if not any(is_marked(factor, SPLIT) for factor in factors):
            return best
        body = combine(MULTIPLY, factors)
        if node.dtype.kind not in "fc":
            return self.cheaper(
                best, self.plan_expanded(Aggregate(ADD, node.indices, opened(body)))
            )
        guard = self._guards.plan(Aggregate(ADD, node.indices, body), FIRST_METHODS, True)
        return self.cheaper(best, guard)

    def _distribute(self, node: Aggregate, undistributed: Expr) -> Expr:
        """The greedy search of §4.1: take the best single application, and go on from there."""
        if isinstance(node.body, Map) and node.body.op == node.op:
            terms = [Aggregate(node.op, node.indices, term) for term in node.body.args]
            return self.cheaper(undistributed, self.plan(combine(node.op, terms), True))
        forms = list(distribute_once(node, self._laws))
        if not forms or self._effort.distributions <= 0:
            return undistributed
        best = undistributed
        if (expanded := distribute_fully(node, self._laws)) is not None:
            best = self.cheaper(best, self._try(expanded))
        trials = [(self._try(form), form) for form in forms if self._effort.distributions > 0]
        if trials:
            plan, form = min(trials, key=lambda trial: self._catalog.cost(trial[0]))
            if self.cheaper(undistributed, plan) is plan:
                further = self.plan_sum(form, True)
                plan = self.cheaper(plan, further)
                best = min(plan, best, key=self._catalog.cost)
        return best

    def _try(self, form: Aggregate) -> Expr:
        self._effort.distributions -= 1
        return self.plan_sum(form, False)

    def cheaper(self, usual: Expr, other: Expr) -> Expr:
        cost = self._catalog.cost
        return other if cost(other) < CLEAR_GAIN * cost(usual) else usual

    def _reduce(self, op: Operator, indices: tuple[Index, ...], body: Expr) -> Expr:
        """A plan for `op[indices](body)`, where the body holds no aggregate."""
        present = tuple(index for index in indices if index in body.free)
        result = self._reduce_present(op, present, body) if present else body
        for index in indices:
            if index not in present:
                repeated = repeat(op, index, result)
                result = self._query(op, (index,), result) if repeated is None else repeated
        return result

    def _reduce_present(self, op: Operator, indices: tuple[Index, ...], body: Expr) -> Expr:
        if not isinstance(body, Map):
            return self._query(op, indices, body)
        if body.op == op:
            terms = combine(op, [self._reduce(op, indices, term) for term in body.args])
            return self.cheaper(self._query(op, indices, body), terms)
        separable = is_product(body) and not all(arg.free.issuperset(indices) for arg in body.args)
        if separable and self._laws.can_factor(body, op):
            best = self._search(Aggregate(op, indices, body))
        else:
            best = self._query(op, indices, body)
        descended = self._descend(op, indices, body)
        return best if descended is None else self.cheaper(best, descended)

    def _descend(self, op: Operator, indices: tuple[Index, ...], body: Map) -> Expr | None:
        """Aggregate inside one argument the indices that no other argument holds."""
        for position, arg in enumerate(body.args):
            if is_product(body) and not _lets_through(arg, op):
                continue
            own = arg.free.difference(*[each.free for each in other_arguments(body, position)])
            private = tuple(index for index in indices if index in own)
            if private and self._laws.can_factor(body, op, position):
                rest = tuple(index for index in indices if index not in own)
                inside = replace_argument(body, position, self._reduce(op, private, arg))
                return self._reduce(op, rest, inside)
        return None

    def _search(self, node: Aggregate) -> Expr:
        effort = self._effort
        query = LogicalQuery("", ordered_indices(node), node.op, node.indices, node.body)
        key, free = canonical_form(query)
        if key not in effort.orders:
            assert isinstance(node.body, Map)
            eliminator = Eliminator(self._catalog, node.op, node.body.op, node.dtype)
            budget = min(effort.order_steps, _STEPS_A_SEARCH)
            plan, tried = search_order(Residual(node.body.args, node.indices), eliminator, budget)
            effort.order_steps -= tried
            effort.orders[key] = free, self._catalog.share(plan)
        known, plan = effort.orders[key]
        return plan if known == free else rename_indices(plan, dict(zip(known, free, strict=True)))

    def _query(self, op: Operator, indices: tuple[Index, ...], body: Expr) -> Expr:
        return self._catalog.share(self._catalog.draft(op, indices, body))


def _lets_through(expr: Expr, op: Operator) -> bool:
    """Whether an aggregate may get below the top of the expression, or meets a blocking one."""
    return isinstance(expr, Map) and (expr.op == op or may_distribute(expr.op, op, expr.dtype, 0))
