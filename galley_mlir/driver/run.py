"""The run stage: takes a parsed program's stages in order, each to its plan and its back end."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record, StageReport
from galley_mlir.backends.dump import dump
from galley_mlir.backends.options import Options
from galley_mlir.backends.reports import Entry
from galley_mlir.driver.layered import LayeredStorage, layered
from galley_mlir.driver.loops.run import run_loop
from galley_mlir.driver.parse import staged
from galley_mlir.driver.plan_stage import cost_as_written, plan_stage
from galley_mlir.driver.programs import StagedProgram, StagePlan
from galley_mlir.driver.runner import Runner, borrowed_buffers
from galley_mlir.driver.solves.run import run_solve
from galley_mlir.driver.stages import AnyStage, Looping, Rearranging, Solving, Stage, outputs_of
from galley_mlir.errors import GalleyError, MemoryLimitError, OutOfRangeError, ProgramError
from galley_mlir.ir.input import InputProgram
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.progress import showing_progress
from galley_mlir.runtime.selection import rearrange_within
from galley_mlir.storage.storage import Storage


def run(
    program: StagedProgram, tensors: dict[str, Storage], reports: list[Entry] | None = None
) -> dict[str, Storage]:
    """Add the program's outputs to `tensors`, and to `reports` what each stage did."""
    context = program.context
    options = context.options
    if reports is not None or options.is_watched:
        context = replace(context, reports_every_pass=reports is not None)
        reports = [] if reports is None and options.dump_dir is not None else reports
        context = replace(context, budget=Budget(options.memory_limit, tally=reports is not None))
    stages = program.stages if program.late is None else program.stages_for(tensors)
    borrowed = program.views and borrowed_buffers(tensors)
    try:
        _run_stages(stages, tensors, program.backend, context, reports, program.first_plan)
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
    if program.sparse_results is not None:
        program.sparse_results.mark(tensors)
    if program.error_flags:
        for name, message in program.error_flags.items():
            if tensors[name].values[0]:
                raise ProgramError(message)
    return tensors


def _run_stages(
    stages: Sequence[AnyStage],
    tensors: dict[str, Storage],
    backend: Backend,
    context: Context,
    reports: list[Entry] | None,
    plan: StagePlan | None = None,
) -> None:
    """Add each stage's outputs to `tensors`, and drop what it frees. The first may have a plan."""
    for stage in stages:
        if isinstance(stage, Stage):
            if plan and (not plan.conditions.has_facts or plan.conditions.facts_hold(tensors)):
                scope = tensors.copy()
            else:
                plan, scope = plan_stage(stage, tensors, backend, context)
            as_written: Callable[[], float] = float
            if reports is not None:
                as_written = partial(cost_as_written, stage, tensors.copy(), context)
            for name in stage.frees:
                del tensors[name]
            if reports is not None or plan.sequel or context.options.progress:
                _run_parts(plan, scope, backend, context, reports, as_written)
            else:
                backend.run(plan.prepared, scope, context)
            for name in stage.outputs:
                tensors[name] = scope[name]
            plan = None
        else:
            scope = {name: tensors[name] for name in stage.inputs}
            for name in stage.frees:
                del tensors[name]
            if isinstance(stage, Rearranging):
                _rearrange(stage, scope, context.budget)
                if reports is not None:
                    reports.append(stage.statement)
            elif isinstance(stage, Looping):
                run_loop(stage, scope, Runner(backend, context, reports, _run_stages))
            else:
                assert isinstance(stage, Solving)
                runner = Runner(backend, context, reports, _run_stages)
                scope[stage.statement.name] = run_solve(stage, scope, runner)
            for name in outputs_of(stage):
                tensors[name] = scope[name]
        del scope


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
    reports: list[Entry] | None,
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
            reports.append(StageReport(*report, kept, inputs))
        outputs = {name: scope[name] for name in plan.logical.outputs}
        results.update(outputs)
        results.update({x.name: layered(x, outputs, context.options, _run_alone) for x in kept})
        if later is None:
            return
        plan, scope = plan_stage(later, inputs | outputs, backend, context)
        as_written = float  # the first part has reported that of the whole stage


def _run_alone(program: InputProgram, tensors: dict[str, Storage], options: Options) -> Storage:
    return run(staged(program, options, {}), tensors)[program.outputs[0]]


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
