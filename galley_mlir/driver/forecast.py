"""Plans a program without running it, for `compile` and `explain`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from galley_mlir.backends.description import StageReport
from galley_mlir.backends.dump import dump
from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.driver.plan_stage import (
    cost_as_written,
    plan_logically,
    plan_stage,
    with_layers_opened,
)
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.stages import Rearranging, Stage
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import Query, Rearrange
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.rearrangements import Action, Gather, OneHot
from galley_mlir.storage.held import rearrange_anywhere
from galley_mlir.storage.storage import Storage

_LIGHT = 2**18
"""A gather that reads and makes at most so many entries is run, for its exact statistics."""


def forecast(program: StagedProgram, tensors: Mapping[str, Storage]) -> list[StageReport]:
    """A report for each stage. One that reads an earlier stage's result rests on estimates."""
    context = program.context
    known: dict[str, Any] = dict(tensors)
    reports = []
    for stage in program.stages_for(tensors):
        are_stored = not any(isinstance(known[name], Expected) for name in stage.inputs)
        if isinstance(stage, Rearranging):
            statement, sources = stage.statement, [known[name] for name in stage.inputs]
            known[statement.name] = (
                rearrange_anywhere(statement.action, sources)
                if are_stored and _is_light(statement.action, sources)
                else expect_rearranged(statement, sources)
            )
            continue
        as_written: Callable[[], float] = partial(cost_as_written, stage, known.copy(), context)
        part: Stage | None = stage
        while part is not None:
            report, part, inputs = _forecast_part(part, known, program, as_written)
            reports.append(report)
            outputs = report.description.outputs
            known |= inputs | {x: _measured(y) if part else y for x, y in outputs.items()}
            known |= {x.name: _expect_kept(x, known) for x in report.kept}
            as_written = float  # the first part has reported that of the whole stage
    if context.options.dump_dir is not None:
        dump(context.options.dump_dir, program.program, reports)
    return reports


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
    stage: Stage, known: Mapping[str, Any], program: StagedProgram, as_written: Callable[[], float]
) -> tuple[StageReport, Stage | None, dict[str, Any]]:
    """The report on a stage's plan, the statements that are left for later, and its inputs."""
    backend, context = program.backend, program.context
    stage, inputs = with_layers_opened(stage, known)
    if any(isinstance(x, Expected) for x in inputs.values()):
        inputs |= {name: backend.receive(x) for name, x in inputs.items() if isinstance(x, Storage)}
        plan, conditions, sequel = plan_logically(stage, inputs, backend, context)
    else:
        planned, inputs = plan_stage(stage, inputs, backend, context)
        plan, conditions, sequel = planned.logical, planned.conditions, planned.sequel
    later, kept = sequel or (None, ())
    description = backend.describe(plan, inputs, context, None)
    return StageReport(plan, conditions, as_written, description, kept, bool(later)), later, inputs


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
    return expect_entries(statement.action.shape, statement.dtype, sources[0].fill, entries)


def _gathered_entries(action: Gather, source: Any, *keys: Any) -> int:
    """As dense as the source, or an entry for each key, since keys tend to be chosen to hit."""
    places = math.prod(action.shape)
    if source.format.is_dense:
        return places
    hits = min(max((math.prod(key.shape) for key in keys), default=0), source.nnz)
    return max(hits, places * source.nnz // max(math.prod(source.shape), 1))
