"""The prepare stage: from a logical plan to a `PreparedPlan`, and from operands to a `Case`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.long_steps import long_kernel, warn_once
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.fusing import Candidates, candidates_in, spent_after
from galley_mlir.backends.mlir.physical_plans import goal_for, plan_physically
from galley_mlir.backends.mlir.plan import (
    Case,
    Group,
    InParts,
    KernelCall,
    OfScalars,
    PlanEntry,
    PreparedPlan,
    PreparedQuery,
    UnlessRedone,
    WhenCondemned,
)
from galley_mlir.backends.mlir.slicing.chains import chains_from
from galley_mlir.backends.routine import Routine
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import Index, Sweep, accesses
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.properties.given_sparse import result_is_given_sparse
from galley_mlir.ir.properties.traits import FULL
from galley_mlir.ir.redo import is_redo, not_redone, redone_reads, without_redone
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.reuse_operand import reuse_operand
from galley_mlir.physical.rewrites.pipeline import Split
from galley_mlir.physical.rewrites.scalar_arguments import ScalarArguments, Span, Spans
from galley_mlir.physical.rewrites.scalar_formula import factors_of, scalar_formula
from galley_mlir.physical.schedule.long_sums import with_wide_result
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.jit import compiler
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.kinds import launch_for
from galley_mlir.runtime.traits import measures_for
from galley_mlir.storage.assemble import assemble, dense_storage
from galley_mlir.storage.storage import Storage

_PREPARED: BoundedCache[Any, PreparedPlan] = BoundedCache(4096)
"""The cache of this stage. The key is a logical plan, the options, and any formats or loops
that are asked for."""

MOST_CASES = 128
"""How many cases a query of a prepared plan keeps."""

_MOST_COMPILED_AHEAD = 12


def prepare_plan(
    plan: LogicalPlan, context: Context, outermost: tuple[Index, ...] = ()
) -> PreparedPlan:
    """The plan with its buffers' lifetimes. `outermost` may give each query its leading index."""
    blind = context.blind
    key = (plan, outermost, context.options, context.loop_order, blind, context.spent)
    if (known := _PREPARED.get(key := (*key, *context.formats.items()))) is not None:
        return known
    spent = spent_after(plan.queries, plan.outputs, context)
    queries = [
        _prepare_query(
            x, x.name in plan.outputs, outermost[n] if outermost else None, blind, spent[n]
        )
        for n, x in enumerate(plan.queries)
    ]
    intermediates = {query.name for query in queries if not query.is_output}
    frees = last_uses([[x for x in query.operands if x in intermediates] for query in queries])
    outputs = set(plan.outputs)
    dead = last_uses([[x for x in query.operands if x not in outputs] for query in queries])
    groups = candidates_in(plan.queries, plan.outputs, context)
    entries = [
        PlanEntry(x, frees[n], dead[n], chains_from(plan, n), _group(groups[n], queries, n))
        for n, x in enumerate(queries)
    ]
    shapes = {(query.shape, query.dtype, query.op) for query in plan.queries}
    foreseen = int(len(queries) == 1)
    prepared = PreparedPlan(plan, tuple(entries), len(shapes) < len(queries), foreseen)
    prepared.spent = frozenset().union(*spent)
    prepared.may_replay = len(queries) > 1 or any(query.scalars for query in queries)
    return _PREPARED.keep(key, prepared)


def _group(candidates: Candidates | None, queries: list[PreparedQuery], start: int) -> Group | None:
    if candidates is None:
        return None
    members = tuple(queries[start : start + len(candidates.queries)])
    names = {member.name for member in members}
    measures = {x: None for member in members for x in member.measures if x[0] not in names}
    caches = (BoundedCache[Any, Any](MOST_CASES) for _ in range(3))
    return Group(candidates, members, tuple(measures), *caches)


def prepare_alone(query: LogicalQuery, context: Context) -> PreparedQuery:
    """Prepare a query that belongs to no plan, such as a slice of one."""
    return prepare_plan(LogicalPlan((query,), ()), context).entries[0].prepared


def _prepare_query(
    query: LogicalQuery,
    is_output: bool,
    outermost: Index | None,
    blind: bool,
    spent: tuple[str, ...] = (),
) -> PreparedQuery:
    measures = measures_for(query, blind)
    scalars = tuple(dict.fromkeys(x.name for x in accesses(query.body) if not x.indices))
    branch: OfScalars | WhenCondemned | UnlessRedone | None = None
    if is_redo(query):
        branch = WhenCondemned(constant_tensor(query.shape, not_redone(query.dtype).value, False))
    elif redone := redone_reads(query.body):
        simpler = _prepare_query(without_redone(query, redone), is_output, outermost, blind, spent)
        branch = UnlessRedone(redone, simpler)
    elif not query.indices and not query.reduced:
        branch = OfScalars(scalar_formula(query.body), factors_of(query.body))
    has_arguments = scalars and not (is_redo(query) or isinstance(query.body, Sweep))
    return PreparedQuery(
        query,
        query.name,
        tuple(measures),
        tuple(measures.items()),
        scalars,
        is_output,
        outermost,
        blind,
        branch,
        ScalarArguments(query) if has_arguments else None,
        spent,
        BoundedCache(MOST_CASES),
        BoundedCache(MOST_CASES),
    )


def prepare_case(
    prepared: PreparedQuery,
    key: tuple[Any, ...],
    tensors: Mapping[str, Storage],
    context: Context,
    plan: PreparedPlan | None,
) -> Case:
    """Add a case for these operands, under `key`: their traits, then the scalars' bytes.

    Most values of a scalar only change a kernel's constants, so a new one needs no planning.
    """
    arguments = prepared.arguments
    if arguments is None:
        found = _plan(prepared, prepared.query, tensors, context)
        return prepared.cases.keep(key, _case(prepared, *found, tensors, context, plan))
    traits, scalars = key[: len(prepared.operands)], prepared.scalars
    numbers = {name: tensors[name].values[0] for name in scalars}
    zeros = {name for name in scalars if tensors[name].given_sparse and not numbers[name]}
    values, spans = arguments.evaluate(numbers, zeros, all(x.size_class == FULL for x in traits))
    while True:
        exact = [x.tobytes() for x, span in zip(values, spans, strict=True) if span is Span.EXACT]
        general = (
            traits,
            spans,
            *exact,
            *(key[len(traits) :] if zeros & arguments.factors else ()),
        )
        known = prepared.general.get(general)
        if known is None or (isinstance(known, Case) and not known.conditions.facts_hold(tensors)):
            known = _general_case(prepared, arguments, spans, tensors, context, plan)
        prepared.general.keep(general, known)  # or a stream of pinned values would push it out
        if isinstance(known, Case):
            return prepared.cases.keep(key, _with_scalars(known, values))
        spans = known


def _general_case(
    prepared: PreparedQuery,
    arguments: ScalarArguments,
    spans: Spans,
    tensors: Mapping[str, Storage],
    context: Context,
    plan: PreparedPlan | None,
) -> Case | Spans:
    """The case for all values in these spans, or narrower spans if there is none."""
    conditions, planned = _plan(prepared, arguments.marked(spans), tensors, context)
    places = {}
    if isinstance(planned, PhysicalQuery) and not (conditions.has_facts or planned.blas):
        places = arguments.places(spans, planned.form, planned.constants)
    held = tuple(span if n in places.values() else Span.EXACT for n, span in enumerate(spans))
    if held != spans:
        return held
    case = _case(prepared, conditions, planned, tensors, context, plan)
    if not places or not isinstance(call := case.action, KernelCall):
        return case
    varying = tuple(places.items())
    return Case(conditions, replace(call, computation=None, spans=spans, places=varying))


def _with_scalars(case: Case, values: list[Scalar]) -> Case:
    call = case.action
    if not (isinstance(call, KernelCall) and isinstance(call.launch, Launch) and call.places):
        return case
    constants = list(call.launch.query.constants)
    for number, part in call.places:
        constants[number] = values[part]
    return Case(case.conditions, replace(call, launch=call.launch.with_constants((*constants,))))


def _plan(
    prepared: PreparedQuery, query: LogicalQuery, tensors: Mapping[str, Storage], context: Context
) -> tuple[Conditions, PhysicalQuery | Folded | Routine | Split]:
    with timed("planning_seconds"):
        goal = goal_for(query, prepared.is_output, context)
        goal = goal._replace(outermost=prepared.outermost, blind=prepared.blind)
        return plan_physically(query, {name: tensors[name] for name in prepared.operands}, goal)


def _case(
    prepared: PreparedQuery,
    conditions: Conditions,
    planned: PhysicalQuery | Folded | Routine | Split,
    tensors: Mapping[str, Storage],
    context: Context,
    plan: PreparedPlan | None,
) -> Case:
    """The case that does what was planned. A kernel is compiled now."""
    query, operands = prepared.query, {name: tensors[name] for name in prepared.operands}
    if isinstance(planned, Folded | Routine):
        return Case(conditions, planned)
    if isinstance(planned, PhysicalQuery):
        planned = reuse_operand(planned, prepared.spent)
        warning = long_kernel(query, planned, operands, context.options.threads)
        if warning and not (prepared.is_output and _cannot_fit(planned, query, context)):
            warn_once([warning], context)
        compile_ahead(planned, plan, tensors, context)
        given_sparse = result_is_given_sparse(query.body, operands, planned.format)
        launch = launch_for(planned, context.options.threads, given_sparse)
        if not (isinstance(launch, Launch) and launch.lacks_flush):
            arguments = tuple(source.name for source in planned.sources)
            return Case(conditions, KernelCall(launch, arguments, Computation(planned)))
        planned = Split(with_wide_result(query))
    outermost, blind = prepared.outermost, prepared.blind
    parts = (
        _prepare_query(x, prepared.is_output and x.name == query.name, outermost, blind)
        for x in planned.queries
    )
    return Case(conditions, InParts(tuple(parts)))


def _cannot_fit(kernel: PhysicalQuery, query: LogicalQuery, context: Context) -> bool:
    """Whether the result is refused before the kernel starts."""
    size = math.prod(query.shape) * query.dtype.itemsize
    return kernel.form.result.is_dense and size > context.budget.room(size)


def compile_ahead(
    first: PhysicalQuery,
    plan: PreparedPlan | None,
    tensors: Mapping[str, Storage],
    context: Context,
) -> None:
    """While one kernel compiles, start on those that the next queries are expected to need."""
    if not plan or plan.foreseen >= len(plan.entries):
        return
    if first.blas or compiler.is_at_hand(first.kernel):
        return
    compiler.start_compiling(first.kernel)
    queries, outputs = plan.logical.queries, plan.logical.outputs
    done = max((n + 1 for n, query in enumerate(queries) if query.name in tensors), default=0)
    if done < plan.foreseen:
        return
    plan.foreseen = done + _MOST_COMPILED_AHEAD
    with timed("planning_seconds"):
        context = replace(context, spent=plan.spent)
        expected = forecast(queries[done:], outputs, tensors, context, _MOST_COMPILED_AHEAD)
    for record in expected.records:
        if isinstance(record.query, PhysicalQuery) and not record.query.blas:
            compiler.start_compiling(record.query.kernel)


def constant_tensor(shape: tuple[int, ...], value: Scalar, given_sparse: bool) -> Storage:
    """A tensor that is `value` everywhere, and stores no entry unless it is a scalar."""
    if not shape:
        return dense_storage(np.array(value), None, given_sparse)
    format = Format((COMPRESSED,) * len(shape), tuple(range(len(shape))))
    nowhere = [np.empty(0, np.int64)] * len(shape)
    return assemble(shape, format, nowhere, np.empty(0, value.dtype), value, is_sorted=True)
