"""Runs one query of a prepared plan: finds the case for its operands, and does its action."""

from __future__ import annotations

import math
import time
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Measurement, Record
from galley_mlir.backends.mlir.cases import prepare_case
from galley_mlir.backends.mlir.plan import (
    Case,
    InParts,
    KernelCall,
    Note,
    Notes,
    OfScalars,
    PreparedPlan,
    PreparedQuery,
    UnlessRedone,
)
from galley_mlir.backends.mlir.prepare import constant_tensor, prepare_alone
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.expr import Access, Index, Map
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import Folded
from galley_mlir.physical.cse import Computation
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.launch.mapped_values import AlignedLaunch, ValuesLaunch
from galley_mlir.runtime.launch.sparse_result import SparseLaunch
from galley_mlir.runtime.launch.updates import UpdateLaunch
from galley_mlir.storage.shared_levels import twins_among
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS

Tensors: TypeAlias = dict[str, Storage]
Computed: TypeAlias = MutableMapping[Computation | None, Storage]
"""The live results of a run, by which a query that repeats another is found."""

_SCALAR = dense_format(0)
_MAY_UPDATE = (UpdateLaunch, ValuesLaunch, AlignedLaunch)


@dataclass(slots=True)
class Running:
    """What the queries of one run of a plan share."""

    plan: PreparedPlan | None = None
    """With it, a first run compiles later kernels while it waits for one."""
    computed: Computed | None = None
    notes: Notes | None = None
    """The list to add to, while a tape is recorded."""


_ALONE = Running()


def run_query(
    prepared: PreparedQuery,
    tensors: Tensors,
    context: Context,
    running: Running = _ALONE,
    dead: tuple[str, ...] = (),
) -> Storage:
    """The query's result. It may take a `dead` tensor's buffer, which then leaves `tensors`."""
    if running.notes is None:
        return _run(prepared, tensors, context, running, dead, None)
    note = Note(prepared, {name: tensors[name].values[0] for name in prepared.scalars})
    running.notes.append(note)
    result = _run(prepared, tensors, context, running, dead, note)
    note.entries = result.stored
    note.result = None if result.shape and result.stored else result
    return result


def _run(
    prepared: PreparedQuery,
    tensors: Tensors,
    context: Context,
    running: Running,
    dead: tuple[str, ...],
    note: Note | None,
) -> Storage:
    if (branch := prepared.branch) is not None:
        if isinstance(branch, OfScalars):
            if context.trace is None and (result := _evaluate(prepared, branch, tensors)):
                return result
        elif not isinstance(branch, UnlessRedone):
            result = context.redone(prepared.query, tensors)
            if note:
                note.is_usual = result is None
            return result or branch.nothing
        elif all(map(_is_nan_throughout, map(tensors.__getitem__, branch.redone))):
            return run_query(branch.simpler, tensors, context, running, dead)
        if note:
            note.is_usual = False
    key: tuple[Any, ...] = ()
    for name, measure in prepared.measures:
        key += (measure(tensors[name]),)
    if prepared.alike:
        key += (twins_among(prepared.alike, tensors),)
    for name in prepared.scalars:
        key += (tensors[name].values.tobytes(),)
    case, waited = prepared.cases.get(key), 0.0
    if case is None or (case.conditions.has_facts and not case.conditions.facts_hold(tensors)):
        before = COUNTERS.compiling_seconds
        case = prepare_case(prepared, key, tensors, context, running.plan)
        waited = COUNTERS.compiling_seconds - before
    if note:
        note.case = case
    if context.trace is None:
        return _perform(prepared, case, tensors, context, running, dead)
    return _perform_measured(prepared, case, tensors, context, running, waited)


def _perform(
    prepared: PreparedQuery,
    case: Case,
    tensors: Tensors,
    context: Context,
    running: Running,
    dead: tuple[str, ...] = (),
) -> Storage:
    action, budget, computed = case.action, context.budget, running.computed
    if not isinstance(action, KernelCall):
        return _without_kernel(prepared, action, tensors, context, running)
    if computed and (result := computed.get(action.computation)) is not None:
        return result
    launch, operands = action.launch, []
    for name in action.arguments:
        operands.append(tensors[name])
    if launch.shares > 1 and isinstance(launch, SparseLaunch) and not budget.limit:
        result = combine(prepared.query, launch.run_shares(operands, budget), context.for_helpers())
    elif dead and isinstance(launch, _MAY_UPDATE) and launch.query.kernel.base is not None:
        base = action.arguments[launch.query.kernel.base]
        result = launch.run(operands, budget, base in dead)
        if result.values is tensors[base].values or (base in dead and base in prepared.spent):
            del tensors[base]
    else:
        result = launch.run(operands, budget)
    if computed is not None and action.computation is not None:
        computed[action.computation] = result
    return budget.hold(result) if budget.tallies else result


def _without_kernel(
    prepared: PreparedQuery,
    action: InParts | Folded | Routine,
    tensors: Tensors,
    context: Context,
    running: Running,
) -> Storage:
    scope = {name: tensors[name] for name in prepared.operands}
    if isinstance(action, Routine):
        return context.budget.hold(action.run(scope, context.budget))
    if isinstance(action, Folded):
        given_sparse = any(operand.given_sparse for operand in scope.values())
        return constant_tensor(prepared.query.shape, action.value, given_sparse)
    running = Running(None, running.computed, running.notes)
    for part in action.queries:
        scope[part.name] = run_query(part, scope, context, running)
    return scope[prepared.name]


def _perform_measured(
    prepared: PreparedQuery,
    case: Case,
    tensors: Tensors,
    context: Context,
    running: Running,
    waited: float,
) -> Storage:
    """Do the case's action, and add a record to the trace. It `waited` so long for its kernel."""
    action, budget = case.action, context.budget
    repeats = isinstance(action, KernelCall) and action.computation in (running.computed or ())
    earlier_peak, budget.peak = budget.peak, budget.used
    start = time.perf_counter()
    try:
        result = _perform(prepared, case, tensors, context, running)
    finally:
        peak, budget.peak = budget.peak, max(budget.peak, earlier_peak)
    seconds = time.perf_counter() - start
    if repeats or isinstance(action, InParts) or context.trace is None:
        return result
    query: Any = action
    threads = 1
    if isinstance(action, KernelCall):
        launch = action.launch
        query, threads = launch.query, max(launch.threads, 1 if budget.limit else launch.shares)
    measured = Measurement(result.nnz, seconds, waited, peak, threads)
    context.trace.append(Record(query, measured, case.conditions))
    return result


def _evaluate(prepared: PreparedQuery, branch: OfScalars, tensors: Tensors) -> Storage | None:
    """The formula's value, or None at a zero that may be unstored and so must annihilate NaN."""
    scalars = {name: tensors[name].values[0] for name in prepared.operands}
    if any(tensors[name].given_sparse and not scalars[name] for name in branch.factors):
        return None
    given_sparse = any(tensors[name].given_sparse for name in scalars)
    with np.errstate(all="ignore"):
        value = branch.formula(scalars)
    return Storage((), _SCALAR, (), np.array([value]), ZEROS[value.dtype], given_sparse)


def _is_nan_throughout(redone: Storage) -> bool:
    if not redone.shape:
        return math.isnan(redone.values.item(0).real)
    return not redone.stored and math.isnan(redone.fill.real)


def combine(query: LogicalQuery, parts: list[Storage], context: Context) -> Storage:
    """Aggregate partial results of a query in their order, by halves to keep the error small."""
    assert query.op is not None
    shape = zip(query.indices, parts[0].shape, strict=True)
    indices = tuple(Index(index.name, size) for index, size in shape)
    names = (f"{query.name}$part0", f"{query.name}$part1")
    body = Map(query.op, tuple(Access(name, indices, query.dtype) for name in names), query.dtype)
    merge = prepare_alone(LogicalQuery(query.name, indices, None, (), body), context)

    def total(some: list[Storage]) -> Storage:
        if len(some) == 1:
            return some[0]
        halves = total(some[: len(some) // 2]), total(some[len(some) // 2 :])
        return run_query(merge, dict(zip(names, halves, strict=True)), context)

    return total(parts)
