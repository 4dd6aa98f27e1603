"""A bound program, ready to run on any tensors of its shapes and dtypes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from galley_mlir.backends import load_backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.forecast import Expected
from galley_mlir.backends.mlir.step import BareLaunch
from galley_mlir.backends.options import Options
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.dump import dump
from galley_mlir.driver.planned_stage import PlannedStage
from galley_mlir.driver.redo import Redoer
from galley_mlir.driver.report import StageReport, expected_rearrangement, forecast_stage, run_stage
from galley_mlir.driver.stages import Stage, split_into_stages
from galley_mlir.errors import GalleyError, MemoryLimitError
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import InputProgram, Rearrange
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.progress import showing_progress
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage


class Executable:
    """It holds the plan caches, and is safe to run from several threads at once."""

    def __init__(
        self, program: InputProgram, options: Options, formats: Mapping[str, Format] | None = None
    ) -> None:
        self.program = program
        self.options = options
        backend = load_backend(options.backend)
        backend.check(program)
        estimator = resolve_estimator(options.estimator)
        self.context = Context(options, estimator, formats=formats or {}, redo=Redoer(backend))
        self.sequence = [
            PlannedStage(x, backend) if isinstance(x, Stage) else x
            for x in split_into_stages(program)
        ]
        computed = {
            name for x in self.sequence if isinstance(x, PlannedStage) for name in x.stage.outputs
        }
        self.views = [name for name in program.outputs if name not in computed]
        last_use = {name: item for item in self.sequence for name in _reads(item)}
        self.finished = [
            [
                name
                for name in set(_reads(item))
                if last_use[name] is item and name not in program.outputs
            ]
            for item in self.sequence
        ]

    def run(
        self, tensors: Mapping[str, Storage], reports: list[StageReport] | None = None
    ) -> dict[str, Storage]:
        """The outputs. `reports` gets what each stage planned and measured."""
        options, context = self.options, self.context
        if options.dump_dir is not None and reports is None:
            reports = []
        if options.memory_limit is not None or reports is not None:
            context = replace(
                context, budget=Budget(options.memory_limit, tally=reports is not None)
            )
        try:
            stored = dict(tensors)
            for item, finished in zip(self.sequence, self.finished, strict=True):
                if isinstance(item, Rearrange):
                    stored[item.name] = rearrange(item.action, [stored[x] for x in item.sources])
                    context.budget.admit(
                        stored[item.name], item.name, map(stored.get, item.sources)
                    )
                else:
                    stored.update(self._run_stage(item, stored, context, reports))
                for name in finished:
                    del stored[name]
            results = {name: stored[name] for name in self.program.outputs}
            for name in self.views:
                results[name] = _apart_from(results[name], tensors)
            if options.memory_limit is not None:
                stored.clear()
                _convert_within_budget(results, context)
        except MemoryError as error:
            if isinstance(error, GalleyError):
                raise
            raise MemoryLimitError(
                f"The system ran out of memory ({error}). Set a memory_limit below what is free, "
                "so that the plan is sliced to fit."
            ) from None
        if options.dump_dir is not None and reports is not None:
            dump(options.dump_dir, self.program, reports)
        return results

    def _run_stage(
        self,
        item: PlannedStage,
        stored: Mapping[str, Storage],
        context: Context,
        reports: list[StageReport] | None,
    ) -> dict[str, Storage]:
        inputs = _inputs_of(item, stored)
        planned = item.planned(inputs, context)
        if reports is None and not self.options.progress:
            return planned.run(inputs, context)
        shown = (
            showing_progress(len(planned.plan.queries))
            if self.options.progress
            else contextlib.nullcontext()
        )
        with shown:
            if reports is None:
                return planned.run(inputs, context)
            return run_stage(item, planned, inputs, context, reports)

    def only_launch(self, tensors: Mapping[str, Storage]) -> BareLaunch | None:
        """The one kernel that makes the output from any tensors of these traits, if so it is."""
        options, item = self.options, self.sequence[0] if len(self.sequence) == 1 else None
        is_watched = options.memory_limit or options.dump_dir is not None or options.progress
        if is_watched or self.views or not isinstance(item, PlannedStage) or not item.is_local:
            return None
        inputs = _inputs_of(item, tensors)
        planned = item.planned(inputs, self.context)
        if planned.facts or planned.runner is None:
            return None
        return planned.runner.only_launch(inputs, self.context)

    def forecast(self, tensors: Mapping[str, Storage]) -> Iterator[StageReport]:
        """The plans, without running a query."""
        known: dict[str, Any] = dict(tensors)
        for item in self.sequence:
            if isinstance(item, PlannedStage):
                report, expected = forecast_stage(item, _inputs_of(item, known), self.context)
                known.update(expected)
                yield report
                continue
            sources = [known[name] for name in item.sources]
            if any(isinstance(source, Expected) for source in sources):
                known[item.name] = expected_rearrangement(item, sources)
            else:
                known[item.name] = rearrange(item.action, sources)


def _reads(item: PlannedStage | Rearrange) -> tuple[str, ...]:
    return item.sources if isinstance(item, Rearrange) else item.stage.inputs


def _inputs_of(item: PlannedStage, stored: Mapping[str, Any]) -> dict[str, Any]:
    inputs = {name: stored[name] for name in item.stage.inputs}
    if item.is_local:
        for name, tensor in inputs.items():
            if type(tensor) is not Storage and not isinstance(tensor, Expected):
                inputs[name] = tensor.fetched()
    return inputs


def _convert_within_budget(results: dict[str, Storage], context: Context) -> None:
    for name, wanted in context.formats.items():
        if type(results[name]) is Storage and results[name].format != wanted:
            what = f"Converting {name} to the format that was asked for"
            context.budget.require(results[name].layout_bytes(wanted), what)
            results[name] = context.budget.hold(results[name].converted(wanted))


def _apart_from(result: Storage, inputs: Mapping[str, Storage]) -> Storage:
    """A re-indexed input may be a view of an array that its owner goes on to change."""
    raw = [x for x in inputs.values() if type(x) is Storage and not x.persistent]
    if not raw or type(result) is not Storage:
        return result
    return result.copy(only_shared_with=[buffer for x in raw for buffer in x.buffers()])


_executables: BoundedCache[Any, Executable] = BoundedCache(1024)


def executable_for(
    program: InputProgram, options: Options, formats: Mapping[str, Format] | None = None
) -> Executable:
    key = (program, options, tuple((formats or {}).items()))
    return _executables.get(key) or _executables.keep(key, Executable(program, options, formats))
