"""Makes a loop's passes: takes the steps in order, and offers each pass to the back end first."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import NamedTuple

from galley_mlir.backends.reports import Entry, LoopReport, with_totals
from galley_mlir.backends.rounds import Round, Run, Test
from galley_mlir.driver.loops.entry import with_lasting
from galley_mlir.driver.loops.repeated_stage import RepeatedStage
from galley_mlir.driver.loops.steps import Exit, Pass, PassStep
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.stages import AnyStage, Stage, outputs_of
from galley_mlir.runtime.progress import PassBar
from galley_mlir.storage.storage import Storage

_DUMPED_PASSES = 2
"""The first pass may read other formats than the rest, so a dump waits for the second."""


class Ending(NamedTuple):
    """The last value of each carried name, if it has one, and whether the loop ended by itself."""

    values: list[Storage | None]
    is_in_time: bool


class Passes:
    """One run of a loop. `tensors` has the only references to what it carries.

    Attributes:
        count: The whole passes so far.
    """

    def __init__(
        self,
        laid_out: Pass,
        tensors: dict[str, Storage],
        runner: Runner,
        lasts: bool,
        report: LoopReport | None,
    ) -> None:
        self.count = 0
        self._pass, self._tensors, self._lasts, self._report = laid_out, tensors, lasts, report
        self._runner = runner if report is None else replace(runner, reports=None)
        self._steps = list(laid_out.steps)
        self._stages: dict[PassStep, RepeatedStage] = {
            x: RepeatedStage(x, runner, lasts)
            for x in laid_out.steps
            if isinstance(x, Stage) and x not in laid_out.once
        }
        self._round: Round | None = None
        self._counted: list[Storage] = []
        self._entries: dict[PassStep, list[Entry]] = {}

    def run(self, limit: int, bar: PassBar | None) -> Ending:
        """Make passes until the loop ends, or would pass the limit."""
        tensors, steps, runner = self._tensors, self._steps, self._runner
        while True:
            position = 0
            if self._round is not None and self.count < limit:
                most = limit - self.count
                made, position = runner.backend.repeat(self._round, tensors, runner.context, most)
                self.count += made
            while position < len(steps):
                step = steps[position]
                if isinstance(step, Exit):
                    goes_on = step.test.holds(tensors[step.test.name])
                    if not goes_on or (position == 0 and self.count >= limit):
                        return self._ending(step, not goes_on)
                    for name in step.test.frees:
                        tensors.pop(name, None)
                elif step in self._pass.once:
                    self._run_once(step)
                    del steps[position]
                    continue
                elif self._is_reporting():
                    self._run_reported(step)
                else:
                    self._run(step, None)
                position += 1
            self._carry()
            if bar is not None:
                bar.show(self.count)

    def _is_reporting(self) -> bool:
        is_all = self._runner.context.reports_every_pass
        return self._report is not None and (is_all or self.count < _DUMPED_PASSES)

    def _run(self, stage: AnyStage, entries: list[Entry] | None) -> None:
        if stage in self._stages:
            once = None if self._report is None else self._report.once
            self._stages[stage].run(self._tensors, once, entries)
        else:
            runner = self._runner if entries is None else replace(self._runner, reports=entries)
            runner.run((stage,), self._tensors)

    def _run_reported(self, stage: AnyStage) -> None:
        entries: list[Entry] = []
        self._run(stage, entries)
        self._entries[stage] = with_totals(self._entries.get(stage, ()), entries)

    def _run_once(self, stage: AnyStage) -> None:
        self._run(stage, None if self._report is None else self._report.once)
        for name in outputs_of(stage) if self._lasts else ():
            self._counted.append(self._tensors[name])  # the budget follows this, and not its twin
            self._tensors[name] = with_lasting(self._tensors[name], True)

    def _carry(self) -> None:
        """End a pass, and note what the back end may repeat of it."""
        tensors, laid_out = self._tensors, self._pass
        tensors.update([(name, tensors[source]) for source, name in laid_out.carries])
        for name in laid_out.spent:
            del tensors[name]
        self.count += 1
        steps = [step for step in map(self._repeatable, self._steps) if step is not None]
        if (
            not hasattr(self._runner.backend, "repeat")
            or len(steps) < len(self._steps)
            or self._is_reporting()
        ):
            self._round = None
        elif self._round is None or not all(map(operator.is_, steps, self._round.steps)):
            self._round = Round(tuple(steps), laid_out.carries, laid_out.spent)

    def _repeatable(self, step: PassStep) -> Run | Test | None:
        if isinstance(step, Exit):
            return step.test
        return self._stages[step].step if step in self._stages else None

    def _ending(self, exit: Exit, is_in_time: bool) -> Ending:
        if self._report is not None:
            self._report.passes = self.count + (exit.statement is not None)
            for step in self._steps:
                if isinstance(step, Exit) and step.statement:
                    self._report.each.append(step.statement)
                self._report.each += self._entries.get(step, ())
        return Ending([*map(self._tensors.get, exit.values)], is_in_time)
