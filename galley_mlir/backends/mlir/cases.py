"""Makes a prepared query's `Case` for the operands that a run has met."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.long_steps import long_kernel, warn_once
from galley_mlir.backends.mlir.compile_ahead import compile_ahead
from galley_mlir.backends.mlir.physical_plans import goal_for, plan_physically
from galley_mlir.backends.mlir.plan import (
    Case,
    InParts,
    KernelCall,
    PreparedPlan,
    PreparedQuery,
)
from galley_mlir.backends.mlir.prepare import prepare_query
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.properties.given_sparse import result_is_given_sparse
from galley_mlir.ir.properties.traits import FULL
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.reuse_operand import reuse_operand
from galley_mlir.physical.rewrites.pipeline import Split
from galley_mlir.physical.rewrites.scalar_arguments import ScalarArguments, Span, Spans
from galley_mlir.physical.schedule.long_sums import with_wide_result
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.kinds import launch_for
from galley_mlir.storage.shared_levels import twins_among
from galley_mlir.storage.storage import Storage


def prepare_case(
    prepared: PreparedQuery,
    key: tuple[Any, ...],
    tensors: Mapping[str, Storage],
    context: Context,
    plan: PreparedPlan | None,
) -> Case:
    """Add a case for these operands, under `key`: see `PreparedQuery.cases`.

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
        general = (key if zeros & arguments.factors else key[: -len(scalars)], spans, *exact)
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
        twins = twins_among(prepared.alike, tensors)
        goal = goal._replace(outermost=prepared.outermost, blind=prepared.blind, twins=twins)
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
        prepare_query(x, prepared.is_output and x.name == query.name, outermost, blind)
        for x in planned.queries
    )
    return Case(conditions, InParts(tuple(parts)))


def _cannot_fit(kernel: PhysicalQuery, query: LogicalQuery, context: Context) -> bool:
    """Whether the result is refused before the kernel starts."""
    size = math.prod(query.shape) * query.dtype.itemsize
    return kernel.form.result.is_dense and size > context.budget.room(size)
