"""Runs one stage of a loop's body in pass after pass, by one plan for as long as that suits."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from galley_mlir.backends.description import Record, StageReport
from galley_mlir.backends.reports import Entry
from galley_mlir.backends.rounds import Run
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.loops.entry import lasting
from galley_mlir.driver.loops.hoist import context_of_pass, hoist, inputs_of, sequel_in_loop
from galley_mlir.driver.plan_stage import cost_as_written, plan_stage
from galley_mlir.driver.programs import StagePlan
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.stages import Stage
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.traits import blind_traits
from galley_mlir.storage.storage import Storage

_MOST_KEPT = 0.5
"""The share of a memory limit that a stage may keep from pass to pass."""

_PARTED: BoundedCache[tuple[int, bool], _Parted] = BoundedCache(4096)
"""By the identity of a stage's plan, which an entry keeps alive, and whether anything is kept."""


@dataclass(frozen=True, slots=True, eq=False)
class _Parted:
    """A stage's plan, as what runs once and what runs in each pass."""

    plan: StagePlan
    once: LogicalPlan | None
    prepared_once: Any
    each: LogicalPlan
    run: Run
    is_settled: bool
    """Whether it relies on no facts about what changes."""
    later: Stage | None
    """The rest of the stage, if layering has cut it."""


class StageState(NamedTuple):
    """How a stage ran in some pass. It refers to no tensor."""

    parted: _Parted
    invariants: list[Traits]
    changing: list[Traits]
    step: Run


class RepeatedStage:
    """A stage during one run of its loop.

    Attributes:
        step: What the last pass ran, if a back end may repeat just that.
    """

    def __init__(self, stage: Stage, runner: Runner, lasts: bool) -> None:
        self.step: Run | None = None
        self._stage, self._runner, self._lasts = stage, runner, lasts
        self._changing = [name for name in stage.inputs if name not in stage.invariants]
        self._parted: _Parted | None = None
        self._traits: list[Traits] = []
        self._kept: dict[str, Storage] = {}
        self._later: RepeatedStage | None = None

    def run(
        self, tensors: dict[str, Storage], once: list[Entry] | None, each: list[Entry] | None
    ) -> None:
        """Add the stage's outputs to `tensors`, and reports to the lists if there are any."""
        stage, parted = self._stage, self._parted
        traits = [
            traits_in_loop(tensors[name], stage.blind, self._runner) for name in self._changing
        ]
        if (
            parted is None
            or not (traits == self._traits or all(map(self._are_alike, traits, self._traits)))
            or not (parted.is_settled or parted.plan.conditions.facts_hold(tensors))
        ):
            parted = self._plan(tensors, once)
            self._traits = []
        if traits != self._traits or not traits:
            self._traits, self.step = traits, self._as_step(parted, traits)
        tensors |= self._kept
        scope = {name: tensors[name] for name in parted.run.inputs}
        context = self._runner.context
        as_written: Callable[[], float] = float
        if each is not None:
            inputs = {name: tensors[name] for name in stage.inputs}
            as_written = partial(cost_as_written, stage, inputs, context)
        for name in parted.run.frees:
            del tensors[name]
        if each is None:
            self._runner.backend.run(parted.run.prepared, scope, context)
        else:
            report = self._reported(parted.each, parted.run.prepared, scope)
            conditions = parted.plan.conditions
            each.append(report._replace(conditions=conditions, cost_as_written=as_written))
        for name in parted.run.outputs:
            tensors[name] = scope[name]
        del scope
        if self._later is not None:
            self._later.run(tensors, once, each)
            for name in {*stage.frees, *parted.run.outputs}.difference(stage.outputs):
                del tensors[name]

    def state(self, tensors: dict[str, Storage]) -> StageState:
        assert self._parted is not None and self.step is not None
        return StageState(self._parted, self._invariant_traits(tensors), self._traits, self.step)

    def resume(self, state: StageState, tensors: dict[str, Storage]) -> bool:
        """Take on the state from another run, without a pass, if the invariants are alike."""
        parted = state.parted
        if parted is not self._parted and not (
            self._stage.invariants <= tensors.keys()
            and self._invariant_traits(tensors) == state.invariants
            and parted.plan.conditions.facts_hold(tensors)
            and self._adopt(parted, tensors, None)
        ):
            return False
        self._traits, self.step = state.changing, state.step
        tensors |= self._kept
        return True

    def _invariant_traits(self, tensors: dict[str, Storage]) -> list[Traits]:
        stage, traits_of = self._stage, self._runner.backend.traits
        return [traits_of(tensors[name]) for name in stage.inputs if name in stage.invariants]

    def _are_alike(self, new: Traits, old: Traits) -> bool:
        """A logical plan does not depend on the fill of a dense tensor that it took to be full."""
        is_unseen = self._stage.blind or not new.shape
        return new is old or (is_unseen and new.format.is_dense and old.format.is_dense)

    def _as_step(self, parted: _Parted, traits: list[Traits]) -> Run | None:
        if not parted.is_settled or parted.later is not None:
            return None
        is_measured = [not (self._stage.blind and x.format.is_dense) for x in traits]
        expects = tuple(zip(self._changing, traits, is_measured, strict=True))
        return replace(parted.run, expects=expects)

    def _plan(self, tensors: dict[str, Storage], reports: list[Entry] | None) -> _Parted:
        """Plan for these tensors, and compute what is to be kept."""
        plan, inputs = plan_stage(self._stage, tensors, self._runner.backend, self._runner.context)
        if self._parted is None or self._parted.plan is not plan:
            keeps = self._adopt(self._part(plan, inputs, True), tensors, reports)
            if not keeps:
                self._adopt(self._part(plan, inputs, False), tensors, reports)
        assert self._parted is not None
        return self._parted

    def _adopt(
        self, parted: _Parted, tensors: dict[str, Storage], reports: list[Entry] | None
    ) -> bool:
        """Go on with this plan, unless what it keeps does not fit."""
        runner, earlier = self._runner, self._parted
        if earlier is None or parted.once != earlier.once:
            for name in self._kept:
                tensors.pop(name, None)
            self._kept, self._parted = {}, None
            if parted.once is not None and not self._keep(parted, tensors, reports):
                return False
        self._later = RepeatedStage(parted.later, runner, self._lasts) if parted.later else None
        self._parted = parted
        return True

    def _part(self, plan: StagePlan, inputs: dict[str, Storage], keeps: bool) -> _Parted:
        if (known := _PARTED.get(key := (id(plan), keeps))) is not None:
            return known
        stage, backend, context = self._stage, self._runner.backend, self._runner.context
        once, each = hoist(plan.logical, stage) if keeps else (None, plan.logical)
        later = plan.sequel and plan.sequel.later
        prepared = backend.prepare(each, context_of_pass(each, stage, inputs, context, bool(later)))
        parted = _Parted(
            plan,
            once,
            once and backend.prepare(once, context),
            each,
            Run(prepared, each.outputs, inputs_of(each), () if later else stage.frees),
            plan.conditions.subjects <= stage.invariants,
            sequel_in_loop(later, stage, once) if later else None,
        )
        return _PARTED.keep(key, parted)

    def _keep(
        self, parted: _Parted, inputs: dict[str, Storage], reports: list[Entry] | None
    ) -> bool:
        """Run what runs once, unless this loop has in an earlier pass of the one around it.

        False if its results take too much memory, so that each pass has to compute them.
        """
        context, once = self._runner.context, parted.once
        assert once is not None and context.memo is not None
        read = {name: inputs[name] for name in inputs_of(once)}
        sources = [*map(weakref.ref, read.values())]
        earlier, counted, kept = context.memo.pop(self._stage, ([], [], {}))
        if not (kept and earlier == [once, *sources]):
            del counted, kept
            try:
                if reports is None:
                    self._runner.backend.run(parted.prepared_once, read, context)
                else:
                    reports.append(self._reported(once, parted.prepared_once, read))
            except MemoryLimitError:
                return False
            counted, limit = [read[name] for name in once.outputs], context.options.memory_limit
            if limit is not None and sum(x.nbytes for x in counted) > _MOST_KEPT * limit:
                return False
            kept = {x: lasting(read[x]) if self._lasts else read[x] for x in once.outputs}
        context.memo[self._stage] = [once, *sources], counted, kept
        self._kept = kept
        return True

    def _reported(self, plan: LogicalPlan, prepared: Any, scope: dict[str, Storage]) -> StageReport:
        backend, inputs, trace = self._runner.backend, scope.copy(), list[Record]()
        context = self._runner.context
        backend.run(prepared, scope, replace(context, trace=trace))
        description = backend.describe(plan, inputs, context, trace)
        return StageReport(plan, Conditions({}), float, description, inputs=inputs)


def traits_in_loop(tensor: Storage, blind: bool, runner: Runner) -> Traits:
    """What a pass looks at in a tensor that changes."""
    if blind and tensor.format.is_dense:
        return blind_traits(tensor)
    return runner.backend.traits(tensor)
