"""Plans a program without running it, for `compile` and `explain`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import StageReport
from galley_mlir.backends.dump import dump
from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.backends.reports import Entry
from galley_mlir.driver.loops.forecast import forecast_loop
from galley_mlir.driver.loops.hoist import context_of_pass, hoist, sequel_in_loop
from galley_mlir.driver.plan_stage import (
    cost_as_written,
    plan_logically,
    plan_stage,
    with_layers_opened,
)
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves.forecast import forecast_solve
from galley_mlir.driver.stages import AnyStage, Looping, Rearranging, Solving, Stage
from galley_mlir.errors import OutOfRangeError
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import Query, Rearrange
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.rearrangements import Action, Gather, OneHot, StoredPlaces
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.storage.held import rearrange_anywhere
from galley_mlir.storage.storage import Storage

_LIGHT = 2**18
"""A gather that reads and makes at most so many entries is run, for its exact statistics."""


def forecast_program(program: StagedProgram, tensors: Mapping[str, Storage]) -> list[Entry]:
    """A report for each stage. One that reads an earlier stage's result rests on estimates."""
    context, reports = program.context, list[Entry]()
    _forecast_stages(program.stages_for(tensors), dict(tensors), program.backend, context, reports)
    if context.options.dump_dir is not None:
        dump(context.options.dump_dir, program.program, reports)
    return reports


def _forecast_stages(
    stages: Sequence[AnyStage],
    known: dict[str, Any],
    backend: Backend,
    context: Context,
    reports: list[Entry],
) -> None:
    """Add to `known` what each stage's outputs are expected to be like, and to `reports` how."""
    runner = Runner(backend, context, reports, _forecast_stages)
    for stage in stages:
        inputs = {name: known[name] for name in stage.inputs}
        if isinstance(stage, Rearranging):
            known[stage.statement.name] = _rearranged(stage.statement, inputs, context)
            reports.append(stage.statement)
        elif isinstance(stage, Looping):
            forecast_loop(stage, inputs, runner)
            known |= {name: inputs[name] for name in stage.outputs}
        elif isinstance(stage, Solving):
            known[stage.statement.name] = forecast_solve(stage, inputs, runner)
        else:
            assert isinstance(stage, Stage)
            as_written: Callable[[], float] = partial(cost_as_written, stage, inputs, context)
            part: Stage | None = stage
            while part is not None:
                part = _forecast_part(part, known, runner, as_written)
                as_written = float  # the first part has reported that of the whole stage


def _rearranged(statement: Rearrange, known: Mapping[str, Any], context: Context) -> Any:
    sources = [known[name] for name in statement.sources]
    if not any(isinstance(x, Expected) for x in sources) and _is_light(statement.action, sources):
        try:
            return rearrange_anywhere(statement.action, sources)
        except OutOfRangeError:
            if context.memo is None:  # a loop may never get here with these values
                raise
    return expect_rearranged(statement, sources)


def _is_light(action: Action, sources: list[Storage]) -> bool:
    if not isinstance(action, Gather):
        return True
    if any(type(x) is not Storage for x in sources):
        return False
    source, *keys = sources
    probes = [math.prod(key.shape) for key in keys]
    most = min(math.prod(action.shape), source.stored * math.prod(probes))
    return max(most, *probes, 0 if source.format.is_dense else source.stored) <= _LIGHT


def _forecast_part(
    stage: Stage, known: dict[str, Any], runner: Runner, as_written: Callable[[], float]
) -> Stage | None:
    """Report on a stage's plan, and return the statements that are left for later."""
    backend, context, reports = runner.backend, runner.context, runner.reports
    assert reports is not None
    stage, inputs = with_layers_opened(stage, known)
    if any(isinstance(x, Expected) for x in inputs.values()):
        inputs |= {name: backend.receive(x) for name, x in inputs.items() if isinstance(x, Storage)}
        plan, conditions, sequel = plan_logically(stage, inputs, backend, context)
    else:
        planned, inputs = plan_stage(stage, inputs, backend, context)
        plan, conditions, sequel = planned.logical, planned.conditions, planned.sequel
    later, kept = sequel or (None, ())
    outputs: dict[str, Any] = {}
    if stage.invariants or stage.passes > 1:
        once, plan = hoist(plan, stage)
        later = later and sequel_in_loop(later, stage, once)
        if once is not None:
            first = backend.describe(once, inputs, context, None)
            reports.append(StageReport(once, Conditions({}), float, first, (), inputs, True))
            outputs |= first.outputs
        context = context_of_pass(plan, stage, inputs, context, bool(later))
    operands = inputs | outputs
    description = backend.describe(plan, operands, context, None)
    reports.append(StageReport(plan, conditions, as_written, description, kept, operands))
    outputs |= description.outputs
    known |= inputs | {x: _measured(y) if later else y for x, y in outputs.items()}
    known |= {x.name: _expect_kept(x, known) for x in kept}
    return later


def _measured(tensor: Any) -> Any:
    """A small tensor that is yet to be measured is expected to hold ordinary numbers."""
    is_vector = isinstance(tensor, Expected) and len(tensor.shape) == 1
    if not is_vector or tensor.dtype.kind == "b":
        return tensor
    return replace(tensor, find_bounds=lambda: Bounds(1, 2, False))


def _expect_kept(query: Query, known: Mapping[str, Any]) -> Any:
    """A kept output is expected to be like its stored entries."""
    return known[accesses(query.expr)[1].name]


def expect_rearranged(statement: Rearrange, sources: list[Any]) -> Expected:
    """What re-indexing is expected to give: but for a gather, at most its sources' entries."""
    if isinstance(statement.action, OneHot):
        rows = math.prod(sources[0].shape)
        return expect_entries(
            statement.action.shape, statement.dtype, statement.dtype.type(0), rows
        )
    if isinstance(statement.action, Gather):
        entries = _gathered_entries(statement.action, *sources)
    else:
        entries = sum(source.nnz for source in sources)
    fill = np.False_ if isinstance(statement.action, StoredPlaces) else sources[0].fill
    return expect_entries(statement.action.shape, statement.dtype, fill, entries)


def _gathered_entries(action: Gather, source: Any, *keys: Any) -> int:
    """As dense as the source, or an entry for each key, since keys tend to be chosen to hit."""
    places = math.prod(action.shape)
    if source.format.is_dense:
        return places
    hits = min(max((math.prod(key.shape) for key in keys), default=0), source.nnz)
    return max(hits, places * source.nnz // max(math.prod(source.shape), 1))
