"""The logical optimizer's stages, in order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.redo import Method
from galley_mlir.logical.accuracy.hazards import FIRST_METHODS
from galley_mlir.logical.rules.collapse_self_joins import Singletons, has_keys
from galley_mlir.logical.rules.defer_lookups import Lookups
from galley_mlir.logical.rules.inline_definitions import inline_free_definitions, live_queries
from galley_mlir.logical.search.catalog import Catalog
from galley_mlir.logical.search.linearize import linearize
from galley_mlir.logical.search.planner import Effort
from galley_mlir.logical.search.statements import StatementPlanner
from galley_mlir.stats import Estimator

_ORDER_STEPS = {"exact": 2000, "greedy": 0}
_DISTRIBUTIONS = 100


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
) -> LogicalPlan:
    """The cheapest plan found for the outputs, each of which names one of the queries.

    The plan is right for any tensors of these shapes and dtypes whose values lie within the bounds
    that `bounds_of_tensor` gave, and which have the fills, formats and singleton levels of those
    that `singletons` names, and are lookups where `lookups` says so. All else
    that `tensors` tell is used for costs alone. `methods` are the ways in which the outermost
    guarded sums may be computed, beside as written.
    """
    outputs = list(dict.fromkeys(outputs))
    catalog = Catalog(tensors, estimator, [query.name for query in queries], singletons)
    queries = inline_free_definitions(live_queries(queries, outputs), outputs)
    effort = Effort(_ORDER_STEPS[search], _DISTRIBUTIONS)
    lookups = {name: cache(x) for name, x in (lookups or {}).items() if has_keys(tensors[name])}
    planner = StatementPlanner(
        queries, catalog, effort, distribute, bounds_of_tensor, lookups, methods
    )
    return linearize([plan.query for plan in planner.plan_program(outputs)], outputs, catalog)
