"""The logical optimizer's entry points. `logical.pipeline` lists the rules that it runs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any

from galley_mlir.ir.algebra import may_distribute
from galley_mlir.ir.expr import Access, Aggregate, Expr, Map, rewrite
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.queries.redo import Method
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.context import Lookups, RuleContext, Singletons
from galley_mlir.logical.analysis.joins import Spreads
from galley_mlir.logical.analysis.laws import Laws, Policy
from galley_mlir.logical.analysis.marks import FIRST_METHODS
from galley_mlir.logical.analysis.repeats import Repeats
from galley_mlir.logical.analysis.terms import combine, is_product, names_read, queries_of
from galley_mlir.logical.analysis.values import Values
from galley_mlir.logical.pipeline import PROGRAM_RULES, READER_RULES
from galley_mlir.logical.rules.collapse_self_joins import has_keys
from galley_mlir.logical.rules.drop_dead_statements import drop_dead_statements
from galley_mlir.logical.search.linearize import linearize
from galley_mlir.logical.search.planner import Effort
from galley_mlir.logical.search.statements import StatementPlanner
from galley_mlir.logical.verify import verify
from galley_mlir.rules import apply_rules
from galley_mlir.stats import Estimator

_ORDER_STEPS = {"exact": 2000, "greedy": 0}
"""By `search`: the steps that a program may try beyond its greedy elimination orders."""

_DISTRIBUTIONS = 100
"""The multiplied-out forms that a program may try. Counts keep a plan reproducible."""


def optimize(
    queries: Sequence[Query],
    outputs: Sequence[str],
    tensors: Mapping[str, Summary],
    *,
    estimator: Estimator[Any],
    search: str,
    distribute: bool,
    bounds_of_tensor: Callable[[str], Bounds],
    singletons: Singletons | None = None,
    lookups: Lookups | None = None,
    methods: tuple[Method, ...] = FIRST_METHODS,
    spreads: Spreads | None = None,
    repeats: Repeats | None = None,
    derivatives: Collection[str] = (),
) -> LogicalPlan:
    """The cheapest plan found for the outputs, each of which names one of the queries.

    The plan is right for any tensors of these shapes and dtypes whose values lie within the bounds
    that `bounds_of_tensor` gave, and which have the fills, formats and singleton levels of those
    that `singletons` names, and are lookups where `lookups` says so. All else that `tensors` tell
    is used for costs alone, as `spreads` are. `RuleContext` describes `singletons` to `methods`.
    In a loop, the cost is that of a pass, with its share of what `repeats` lets run once.
    `derivatives` names the statements that are part of one: see `Laws.can_expand`.
    """
    program = InputProgram(tuple(queries), tuple(dict.fromkeys(outputs)))
    program = apply_rules("logical program", PROGRAM_RULES, program, verify=verify)
    statements = {query.name: query for query in queries_of(program)}
    spreads = {name: cache(measure) for name, measure in (spreads or {}).items()}
    repeats = repeats and repeats.through(queries)
    catalog = Catalog(tensors, estimator, [query.name for query in queries], spreads, repeats)

    reads = {x.name: frozenset(names_read(x.expr)) & tensors.keys() for x in statements.values()}
    back = [frozenset(names) for name, names in reads.items() if name in derivatives]
    catalog.read_both_ways = {x & reads[y] for x in back for y in reads if y not in derivatives}

    def definition_of(name: str) -> Expr | None:
        query = catalog.drafts[name].query if name in catalog.drafts else statements.get(name)
        return catalog.meanings.get(name, query.expr) if query else None

    laws = Laws(Values(bounds_of_tensor, definition_of), Policy.CHECK)
    lookups = {name: cache(x) for name, x in (lookups or {}).items() if has_keys(tensors[name])}
    if repeats is not None:
        laws.values.facts.changing = frozenset(tensors) - repeats.invariants
    context = RuleContext(catalog, laws, singletons or {}, lookups, methods)
    program = apply_rules("logical readers", READER_RULES, program, context, verify=verify)
    effort = Effort(distribute, _ORDER_STEPS[search], _DISTRIBUTIONS)
    planner = StatementPlanner(context, effort, derivatives)
    return linearize(planner.plan(program), program.outputs, catalog)


def cost_as_written(
    queries: Sequence[Query],
    outputs: Sequence[str],
    tensors: Mapping[str, Summary],
    *,
    estimator: Estimator[Any],
    repeats: Repeats | None = None,
    **options: object,
) -> float:
    """The cost when every statement is stored and products are contracted left to right.

    In a loop, a pass pays a share of the statements that do not change. The other options of
    `optimize` are accepted, and have no bearing on it.
    """
    catalog = Catalog(tensors, estimator, [query.name for query in queries])

    def evaluate(node: Expr) -> Expr:
        if isinstance(node, Map) and node.op.associative:
            return combine(node.op, node.args)
        return _contract_in_order(node, catalog) if isinstance(node, Aggregate) else node

    same = repeats.through(queries).invariants if repeats else frozenset()
    bodies, total = [], 0.0
    once, total_once = [], 0.0
    for query in queries_of(drop_dead_statements(InputProgram(tuple(queries), tuple(outputs)))):
        body = rewrite(query.expr, evaluate)
        annotation = catalog.price(LogicalQuery(query.name, query.indices, None, (), body))[1]
        catalog.record(Access(query.name, query.indices, body.dtype), annotation)
        if query.name in same:
            total_once += catalog.cost_of_storing(body, query.indices)
            once.append(body)
        else:
            total += catalog.cost_of_storing(body, query.indices)
            bodies.append(body)
    share = (total_once + catalog.cost_of_drafts(once)) / (repeats.passes if repeats else 1)
    return total + catalog.cost_of_drafts(bodies) + share


def _contract_in_order(node: Aggregate, catalog: Catalog) -> Expr:
    body = node.body
    if not is_product(body) or not may_distribute(body.op, node.op, body.dtype, 0):
        return catalog.draft(node.op, node.indices, body)
    result = body.args[0]
    for position in range(1, len(body.args)):
        pair = combine(body.op, [result, body.args[position]])
        done = pair.free.difference(*[arg.free for arg in body.args[position + 1 :]])
        reduced = tuple(index for index in node.indices if index in done)
        result = catalog.draft(node.op if reduced else None, reduced, pair)
    return result
