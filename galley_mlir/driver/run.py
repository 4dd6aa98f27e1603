"""The run stage: takes a parsed program's stages in order, each to its plan and its back end."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record, StageReport
from galley_mlir.backends.dump import dump
from galley_mlir.backends.options import Options
from galley_mlir.driver.layered import LayeredStorage, layered
from galley_mlir.driver.parse import staged
from galley_mlir.driver.plan_stage import cost_as_written, plan_stage
from galley_mlir.driver.programs import StagedProgram, StagePlan
from galley_mlir.driver.stages import Rearranging, Stage
from galley_mlir.errors import GalleyError, MemoryLimitError, OutOfRangeError, ProgramError
from galley_mlir.ir.input import InputProgram
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.progress import showing_progress
from galley_mlir.runtime.selection import rearrange_within
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def run(
    program: StagedProgram, tensors: dict[str, Storage], reports: list[StageReport] | None = None
) -> dict[str, Storage]:
    """Add the program's outputs to `tensors`, and to `reports` what each stage did."""
    context, plan = program.context, program.first_plan
    options = context.options
    is_watched = reports is not None or options.is_watched
    if is_watched:
        reports = [] if reports is None and options.dump_dir is not None else reports
        context = replace(context, budget=Budget(options.memory_limit, tally=reports is not None))
    stages = program.stages if program.gathering is None else program.stages_for(tensors)
    borrowed = program.views and _borrowed_buffers(tensors)
    try:
        for stage in stages:
            if isinstance(stage, Stage):
                if plan and (not plan.conditions.has_facts or plan.conditions.facts_hold(tensors)):
                    scope = tensors.copy()
                else:
                    plan, scope = plan_stage(stage, tensors, program.backend, context)
                if is_watched or plan.sequel:
                    as_written = partial(cost_as_written, stage, tensors.copy(), context)
                    _run_parts(plan, scope, program.backend, context, reports, as_written)
                else:
                    program.backend.run(plan.prepared, scope, context)
                for name in stage.outputs:
                    tensors[name] = scope[name]
                plan = None
                del scope
            else:
                _rearrange(stage, tensors, context.budget)
            for name in stage.frees:
                del tensors[name]
        if borrowed:
            for name in program.views:
                tensors[name] = tensors[name].copy(only_shared_with=borrowed)
        if context.formats:
            _convert_within_budget(tensors, context)
    except MemoryError as error:
        if isinstance(error, GalleyError):
            raise
        raise MemoryLimitError(
            f"The system ran out of memory ({error}). Set a memory_limit below what is free, "
            "so that the plan is sliced to fit."
        ) from None
    if reports is not None and options.dump_dir is not None:
        dump(options.dump_dir, program.program, reports)
    if program.error_flags:
        for name, message in program.error_flags.items():
            if tensors[name].values[0]:
                raise ProgramError(message)
    return tensors


def _rearrange(stage: Rearranging, tensors: dict[str, Storage], budget: Budget) -> None:
    name, sources = stage.statement.name, [tensors[name] for name in stage.inputs]
    try:
        tensors[name] = rearrange_within(budget, stage.statement.action, sources)
    except OutOfRangeError as error:
        if "[" not in name:  # only text names a gather by what the user wrote, as in `x[p]`
            raise
        raise OutOfRangeError(f"In {name}, {error}") from None
    budget.admit(tensors[name], name, sources)


def _run_parts(
    plan: StagePlan,
    scope: dict[str, Storage],
    backend: Backend,
    context: Context,
    reports: list[StageReport] | None,
    as_written: Callable[[], float],
) -> None:
    """Run a stage's plan and its sequels, with a progress bar and records if those are wanted."""
    results = scope
    while True:
        inputs = scope.copy()
        trace: list[Record] | None = None if reports is None else []
        has_bar = context.options.progress
        with showing_progress(len(plan.logical.queries)) if has_bar else contextlib.nullcontext():
            backend.run(plan.prepared, scope, replace(context, trace=trace))
        later, kept = plan.sequel or (None, ())
        if reports is not None:
            description = backend.describe(plan.logical, inputs, context, trace)
            report = plan.logical, plan.conditions, as_written, description
            reports.append(StageReport(*report, kept, later is not None))
        outputs = {name: scope[name] for name in plan.logical.outputs}
        results.update(outputs)
        results.update({x.name: layered(x, outputs, context.options, _run_alone) for x in kept})
        if later is None:
            return
        plan, scope = plan_stage(later, inputs | outputs, backend, context)
        as_written = float  # the first part has reported that of the whole stage


def _run_alone(program: InputProgram, tensors: dict[str, Storage], options: Options) -> Storage:
    return run(staged(program, options, {}), tensors)[program.outputs[0]]


def _borrowed_buffers(inputs: Mapping[str, Storage]) -> list[Array]:
    """The arrays of raw inputs. Their owner may change them, so no output may share them."""
    raw = (x for x in inputs.values() if type(x) is Storage and not x.persistent)
    return [buffer for storage in raw for buffer in storage.buffers()]


def _convert_within_budget(tensors: dict[str, Storage], context: Context) -> None:
    """Store whole the outputs whose format was asked for, and count their conversions."""
    for name, wanted in context.formats.items():
        if isinstance(tensor := tensors[name], LayeredStorage):
            tensors[name] = context.budget.hold(tensor.whole(context.options))
        is_limited = context.options.memory_limit is not None
        if is_limited and type(tensors[name]) is Storage and tensors[name].format != wanted:
            what = f"Converting {name} to the format that was asked for"
            context.budget.require(tensors[name].layout_bytes(wanted), what)
            tensors[name] = context.budget.hold(tensors[name].converted(wanted))
