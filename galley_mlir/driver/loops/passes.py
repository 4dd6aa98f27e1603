"""Makes a loop's passes: takes the steps in order, and offers each pass to the back end first."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple, cast

from galley_mlir.backends.reports import Entry, LoopReport, with_totals
from galley_mlir.backends.rounds import Reindex, Round, Run, Test
from galley_mlir.driver.loops.entry import lasting
from galley_mlir.driver.loops.on_changes import OnChanges
from galley_mlir.driver.loops.repeated_stage import RepeatedStage, traits_in_loop
from galley_mlir.driver.loops.steps import Exit, Pass, PassStep
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.stages import AnyStage, Stage, outputs_of
from galley_mlir.runtime.progress import PassBar
from galley_mlir.storage.held import forgetting_its_past
from galley_mlir.storage.storage import Storage

_LONGEST_LINEAGE = 32
"""The most passes whose tasks Dask's scheduler is left to remember."""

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
        self.count = self._on_changes = 0
        self._first = cast("Exit", laid_out.steps[0])
        self._pass, self._tensors, self._lasts, self._report = laid_out, tensors, lasts, report
        self._runner = runner if report is None else replace(runner, reports=None)
        self._steps = list(laid_out.steps)
        self._stages: dict[PassStep, RepeatedStage] = {
            x: RepeatedStage(x, runner, lasts)
            for x in laid_out.steps
            if isinstance(x, Stage) and x not in laid_out.once
        }
        self._round: Round | None = None
        self._may_repeat = all(
            isinstance(x, Exit | Stage) or x in laid_out.once or x in laid_out.reindexings
            for x in self._steps
        )
        self._start: Hashable = None
        self._counted: list[Storage] = []
        self._entries: dict[PassStep, list[Entry]] = {}

    def run(self, limit: int, changes: OnChanges | None, bar: PassBar | None) -> Ending:
        """Make passes until the loop ends, or would pass the limit."""
        tensors = self._tensors
        due = limit if changes is None else 0  # the pass from which `changes` may take over
        while True:
            if bar is not None:
                bar.show(self.count)
            goes_on = self._first.test.holds(tensors[self._first.test.name])
            if not goes_on or self.count >= limit:
                return self._ending([*map(tensors.get, self._first.values)], not goes_on)
            if changes is not None and self.count >= due:
                made, values, wait = changes.advance(tensors, limit - self.count)
                self.count, self._on_changes = self.count + made, self._on_changes + made
                if values is not None:
                    return self._ending(values, True, has_broken=True)
                due = min(self.count + wait, limit)
                continue
            if (exit := self._make_some(due - self.count)) is not None:
                values = [*map(tensors.get, exit.values)]
                return self._ending(values, True, has_broken=exit is not self._first)

    def _make_some(self, most: int) -> Exit | None:
        """Make a pass or more, by the back end as far as it gets, unless a test ends the loop."""
        tensors, runner, made, position = self._tensors, self._runner, 0, 0
        situation = self._situation() if self._may_repeat else None
        if situation and self._report is None:
            self._recall(situation)
        if self._round is not None:
            made, position = runner.backend.repeat(self._round, tensors, runner.context, most)
            self.count += made
            if made and not position:
                return None
        if (exit := self._finish_pass(position)) is not None:
            return exit
        if self._may_repeat:
            round = self._round = self._as_round()
            if round and not made and self._pass.rounds.get(situation, (None,))[0] is not round:
                states = {stage: x.state(tensors) for stage, x in self._stages.items()}
                self._pass.rounds.keep(situation, (round, states))
        return None

    def _finish_pass(self, position: int) -> Exit | None:
        """Take the steps from this position on, unless one of them ends the loop."""
        tensors, steps = self._tensors, self._steps
        while position < len(steps):
            step = steps[position]
            if isinstance(step, Exit):
                if not step.test.holds(tensors[step.test.name]):
                    return step
                for name in step.test.frees:
                    tensors.pop(name, None)
            elif step in self._pass.once:
                self._run_once(step)
                continue
            elif self._is_reporting():
                self._run_reported(step)
            else:
                self._run(step, None)
            position += 1
        self._carry()
        return None

    def _is_reporting(self) -> bool:
        is_all = self._runner.context.reports_every_pass
        return self._report is not None and (
            is_all or self.count - self._on_changes < _DUMPED_PASSES
        )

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
        self._steps.remove(stage)
        for name in outputs_of(stage) if self._lasts else ():
            self._counted.append(self._tensors[name])  # the budget follows this, and not its twin
            self._tensors[name] = lasting(self._tensors[name])

    def _carry(self) -> None:
        """End a pass."""
        tensors, laid_out = self._tensors, self._pass
        tensors.update([(name, tensors[source]) for source, name in laid_out.carries])
        for name in laid_out.spent:
            del tensors[name]
        self.count += 1
        if not self.count % _LONGEST_LINEAGE:
            tensors |= {x: forgetting_its_past(tensors[x]) for _, x in laid_out.carries}

    def _as_round(self) -> Round | None:
        """The last pass as the back end may repeat it. It is the same object if nothing differs."""
        found = [*map(self._in_round, self._steps)]
        steps = tuple(step for step in found if step is not None)
        if len(steps) < len(found) or self._is_reporting():
            return None
        if self._round is not None and all(map(operator.is_, steps, self._round.steps)):
            return self._round
        return Round(steps, self._pass.carries, self._pass.spent)

    def _in_round(self, step: PassStep) -> Run | Reindex | Test | None:
        if isinstance(step, Exit):
            return step.test
        return self._stages[step].step if step in self._stages else self._pass.reindexings[step]

    def _situation(self) -> Hashable:
        """The traits of what the loop reads, as they were at its start and as they are now."""
        tensors, blind, runner = self._tensors, self._pass.blind, self._runner
        state = (tensors.get(name) for _, name in self._pass.carries)
        now = tuple([x and traits_in_loop(x, blind, runner) for x in state])
        if self._start is None:
            self._start = now, *[runner.backend.traits(tensors[x]) for x in self._pass.reads]
        return self._start, now

    def _recall(self, situation: Hashable) -> None:
        """Take on the round that an earlier run had here, so that no pass goes step by step."""
        round, states = self._pass.rounds.get(situation, (None, {}))
        if round is None or round is self._round:
            return
        self._round, is_certain = None, True
        for step in self._steps[1:]:
            if isinstance(step, Exit) or step in self._pass.reindexings:
                is_certain = False
            elif step in self._stages:
                if not self._stages[step].resume(states[step], self._tensors):
                    return
            elif (is_certain or isinstance(step, Stage)) and self._tensors.keys() >= {*step.inputs}:
                self._run_once(step)
            else:
                return  # it might raise an error, and the pass might not get there
        self._round = round

    def _ending(
        self, values: list[Storage | None], is_in_time: bool, has_broken: bool = False
    ) -> Ending:
        if self._report is not None:
            self._report.passes = self.count + has_broken
            self._report.passes_on_changes = self._on_changes
            for step in self._steps:
                if isinstance(step, Exit) and step.statement:
                    self._report.each.append(step.statement)
                self._report.each += self._entries.get(step, ())
        return Ending(values, is_in_time)
