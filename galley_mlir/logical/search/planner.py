"""Plans one expression: turns its aggregates into drafts, innermost first (paper §4.4 and §4.5).

An aggregate that could not be lifted into the one around it must be computed before it, so
working from the inside out respects the restrictions on the elimination order.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    Sweep,
    children,
    ordered_indices,
    rename_indices,
    with_children,
)
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.verbs import Keep, Sort
from galley_mlir.logical.accuracy.guard import GuardPlanner
from galley_mlir.logical.analysis.canonical import canonical_form
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.marks import SEAL, Guard
from galley_mlir.logical.analysis.terms import (
    combine,
    is_map,
    is_product,
    operands,
    replace_argument,
)
from galley_mlir.logical.costs import QUERY
from galley_mlir.logical.pipeline import AGGREGATE_ALTERNATIVES, BACKGROUND_ALTERNATIVES, NODE_RULES
from galley_mlir.logical.rules.backgrounds.sort_background import best_of_background
from galley_mlir.logical.rules.distribute import distribute_fully, distribute_once
from galley_mlir.logical.rules.fold_repeats import fold_repeats
from galley_mlir.logical.rules.lift_aggregates import lets_through, lifted
from galley_mlir.logical.search.eliminate import Eliminator, Residual
from galley_mlir.logical.search.order import search_order

_STEPS_A_SEARCH = 600
"""The most steps that one search for an order may try, so that it leaves some for the others."""

_WORTH_A_SPLIT = 4 * QUERY
"""The least cost, in ns, of an aggregate that is offered forms which take more queries."""


@dataclass
class Effort:
    """What a program's searches may try and may still spend, and what they have found."""

    may_distribute: bool
    order_steps: int
    distributions: int
    orders: dict[str, tuple[tuple[Index, ...], Expr]] = field(default_factory=dict)
    """By the canonical form of an aggregate: its free indices in that form, and its plan."""


class ExpressionPlanner:
    def __init__(self, context: RuleContext, effort: Effort) -> None:
        self._context, self._catalog, self._laws = context, context.catalog, context.laws
        self._effort = effort
        self._plans: dict[tuple[Expr, bool], Expr] = {}
        self._guards = GuardPlanner(context, self._lift_and_plan)

    def plan(self, expr: Expr, distribute: bool) -> Expr:
        """A pointwise expression over drafts, equal to `expr`."""
        match expr:
            case Map(Guard(methods=methods), (Aggregate() as node,)):
                key = expr, self._effort.may_distribute
                if key not in self._plans:
                    self._plans[key] = self._guards.plan(node, methods, self._effort.may_distribute)
                return self._plans[key]
            case Map() | Aggregate():
                for rule in NODE_RULES:
                    expr = rule(expr, self._context)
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
            body = self.plan(expr.body, distribute)
            best = self._reduce(expr.op, expr.indices, body)
            if distribute:
                best = self._distribute(expr, best)
                node = Aggregate(expr.op, expr.indices, body)
                if (other := self._try_alternatives(node, best)) is not best:
                    best = self._catalog.standing_for(node, other)
            self._plans[expr, distribute] = best
        return self._plans[expr, distribute]

    def sweep(self, node: Sweep, swept: Expr) -> Expr:
        """A plan for the sweep, given one for its first argument, which is drafted on its own."""
        catalog = self._catalog
        scalars = [self.plan(arg, False) for arg in node.args[1:]]
        scalars = [x if isinstance(x, Access | Literal) else catalog.store(x) for x in scalars]

        def plan_of(body: Expr) -> Expr:
            is_stored = isinstance(body, Access) and node.index in body.free
            if not is_stored and (isinstance(node.verb, Sort) or isinstance(body, Map)):
                # A sort takes whole fibers, even of a formula that is the same along them.
                body = catalog.store(body, also=node.index)
            return catalog.draft_shared(None, (), replace(node, args=(body, *scalars)))

        best = plan_of(swept)
        is_costly = self._effort.may_distribute and catalog.cost(best) >= _WORTH_A_SPLIT
        if isinstance(node.verb, Keep) and is_costly:
            for form in best_of_background(replace(node, args=(swept, *scalars)), self._context):
                best = catalog.cheaper(best, plan_of(form))
        return best

    def _lift_and_plan(self, expr: Expr, distribute: bool) -> Expr:
        return self.plan(lifted(expr, self._laws), distribute)

    def _try_alternatives(self, node: Aggregate, best: Expr) -> Expr:
        """The cheapest of `best` and the forms on offer. Only a guarded form is distributed."""
        if self._catalog.cost(best) < _WORTH_A_SPLIT:
            return best
        # What is the same along a sum moves out of it first, whatever its values.
        factors = operands(MULTIPLY, node.body) if node.op == ADD else ()
        outer = [x for x in factors if x.free.isdisjoint(node.indices)]
        if outer and (inner := [x for x in factors if x not in outer]):
            node = replace(node, body=combine(MULTIPLY, inner))
        elif outer:
            return best
        for rule in BACKGROUND_ALTERNATIVES:
            for form in rule(node, self._context):
                match form:
                    case Map(Guard(methods=methods), (Aggregate() as total,)):
                        plan = self._guards.plan(total, methods, True)
                    case _:
                        plan = self.plan(form, False)
                best = self._catalog.cheaper(
                    best, combine(MULTIPLY, [*outer, plan]) if outer else plan
                )
        return best

    def _distribute(self, node: Aggregate, undistributed: Expr) -> Expr:
        """The greedy search of §4.1: take the best single application, and go on from there."""
        if is_map(node.body, node.op):
            terms = [Aggregate(node.op, node.indices, term) for term in node.body.args]
            return self._catalog.cheaper(undistributed, self.plan(combine(node.op, terms), True))
        forms = list(distribute_once(node, self._laws))
        if not forms or self._effort.distributions <= 0:
            return undistributed
        best = undistributed
        if (expanded := distribute_fully(node, self._laws)) is not None:
            best = self._catalog.cheaper(best, self._try(expanded))
        trials = [(self._try(form), form) for form in forms if self._effort.distributions > 0]
        if trials:
            plan, form = min(trials, key=lambda trial: self._catalog.cost(trial[0]))
            if self._catalog.cheaper(undistributed, plan) is plan:
                plan = self._catalog.cheaper(plan, self._lift_and_plan(form, True))
                best = min(plan, best, key=self._catalog.cost)
        return best

    def _try(self, form: Aggregate) -> Expr:
        self._effort.distributions -= 1
        return self._lift_and_plan(form, False)

    def _reduce(self, op: Operator, indices: tuple[Index, ...], body: Expr) -> Expr:
        """A plan for `op[indices](body)`, where the body holds no aggregate."""
        present = tuple(index for index in indices if index in body.free)
        result = self._reduce_present(op, present, body) if present else body
        for rule in AGGREGATE_ALTERNATIVES if present else ():
            for form in rule(Aggregate(op, present, body), self._context):
                # The aggregates inside a form are new, so they get every rule in their turn.
                inside = (self.plan(x, self._effort.may_distribute) for x in children(form))
                plan = self.plan(with_children(form, tuple(inside)), False)
                result = self._catalog.cheaper(result, plan)
        for index in indices:
            if index not in present:
                repeated = fold_repeats(op, index, result)
                result = repeated or self._catalog.draft_shared(op, (index,), result)
        return result

    def _reduce_present(self, op: Operator, indices: tuple[Index, ...], body: Expr) -> Expr:
        if not isinstance(body, Map):
            return self._catalog.draft_shared(op, indices, body)
        if body.op == op:
            terms = combine(op, [self._reduce(op, indices, term) for term in body.args])
            return self._catalog.cheaper(self._catalog.draft_shared(op, indices, body), terms)
        separable = is_product(body) and not all(arg.free.issuperset(indices) for arg in body.args)
        if separable and self._laws.can_factor(body, op):
            best = self._search(Aggregate(op, indices, body))
        else:
            best = self._catalog.draft_shared(op, indices, body)
        descended = self._descend(op, indices, body)
        return best if descended is None else self._catalog.cheaper(best, descended)

    def _descend(self, op: Operator, indices: tuple[Index, ...], body: Map) -> Expr | None:
        """Aggregate inside one argument the indices that no other argument holds."""
        for position, arg in enumerate(body.args):
            if is_product(body) and not lets_through(arg, op):
                continue
            own = arg.free.difference(*[x.free for k, x in enumerate(body.args) if k != position])
            private = tuple(index for index in indices if index in own)
            if private and self._laws.can_factor(body, op, position):
                rest = tuple(index for index in indices if index not in own)
                inside = replace_argument(body, position, self._reduce(op, private, arg))
                return self._reduce(op, rest, inside)
        return None

    def _search(self, node: Aggregate) -> Expr:
        """Order the aggregates of a product, or reuse the order of an equal product."""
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
