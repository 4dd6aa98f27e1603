"""Runs a loop: takes the steps of each pass in order, and offers a steady pass to the back end."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.rounds import Round, Run, Test
from galley_mlir.driver.loops.choose import choose_course
from galley_mlir.driver.loops.hoist import hoist, inputs_of
from galley_mlir.driver.loops.steps import Exit, LaidOut, Steps, Switch, lay_out
from galley_mlir.driver.plan_stage import OPTIMIZED, plan_stage
from galley_mlir.driver.programs import StagePlan
from galley_mlir.driver.runner import Runner, borrowed_buffers
from galley_mlir.driver.stages import Looping, Stage, outputs_of
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_FEW_PASSES = 3
"""So few passes do not repay measuring and converting the invariants."""


def run_loop(stage: Looping, tensors: dict[str, Storage], runner: Runner) -> None:
    """Replace the stage's inputs in `tensors` by its outputs."""
    borrowed = borrowed_buffers(tensors)
    laid_out = lay_out(stage, choose_course(stage, tensors, runner.context), tensors)
    runner.run(laid_out.before, tensors)
    loop = laid_out.loop
    state = {x.name: _with_lasting(tensors[x.start], False) for x in loop.carried if x.start}
    lasts = laid_out.passes > _FEW_PASSES
    state |= {x: _with_lasting(tensors[x], True) if lasts else tensors[x] for x in laid_out.reads}
    counted = [tensors[name] for name in laid_out.reads]  # the budget follows these, not twins
    tensors.clear()
    values, has_ended = _Passes(laid_out, state, runner).run()
    del counted
    for carried, value in zip(loop.carried, values, strict=True):
        if value is not None and (carried.result in stage.outputs or not has_ended):
            tensors[carried.result] = _owned(value, borrowed, runner.context.budget)
        elif carried.result in stage.outputs and has_ended:
            raise ProgramError(
                f"The loop ended before it assigned {carried.label or carried.name}. "
                "Give it a value before the loop."
            )
    if not has_ended:
        error = ConvergenceError(
            f"The loop has not ended after max_steps={_limit(laid_out, runner.context)} passes. "
            "Raise max_steps, or loosen its condition. The error's state has the last values."
        )
        error.state = {
            x.label: tensors[x.result] for x in loop.carried if x.label and x.result in tensors
        }
        raise error


def _limit(laid_out: LaidOut, context: Context) -> int:
    limits = laid_out.loop.max_steps, getattr(context.options, "max_steps", None), sys.maxsize
    return next(limit for limit in limits if limit is not None)


def _with_lasting(tensor: Storage, lasts: bool) -> Storage:
    """The tensor as one that is persistent or not. The caller's own keeps nothing of the loop's."""
    if type(tensor) is not Storage or tensor.persistent == lasts or not tensor.shape:
        return tensor
    twin = tensor.converted(tensor.format)
    twin.persistent = lasts
    return twin


def _owned(tensor: Storage, borrowed: list[Array], budget: Budget) -> Storage:
    """A result, with copies of what it shares with the caller's arrays."""
    if type(tensor) is Storage and any(
        np.may_share_memory(own, other) for own in tensor.buffers() for other in borrowed
    ):
        return budget.hold(tensor.copy(borrowed))
    return tensor


@dataclass(frozen=True, slots=True)
class _Split:
    """A stage's plan, as what runs once and what runs in each pass."""

    plan: StagePlan
    once: LogicalPlan | None
    each: Run
    is_settled: bool
    """Whether it relies on no facts about what changes."""


class _Body:
    """What a run of a loop has found out about one of its bodies."""

    def __init__(self, steps: Steps, runner: Runner) -> None:
        options = replace(runner.context.options, keeps_backgrounds=False, progress=False)
        self.context = replace(runner.context, options=options, formats={}, blind=steps.body.blind)
        self.runner = replace(runner, context=self.context, reports=None)
        self.steps, self.carries, self.spent = list(steps.steps), steps.carries, steps.spent
        self.once = {steps.steps[position] for position in steps.once}
        self.splits: dict[Stage, _Split] = {}
        self.round: Round | None = None
        self.has_changed = True
        """Whether this pass has differed from the one before."""


class _Passes:
    """One run of a loop. `tensors` has the only references to what it carries."""

    def __init__(self, laid_out: LaidOut, tensors: dict[str, Storage], runner: Runner) -> None:
        self._tensors, self._backend = tensors, runner.backend
        self._bodies = [_Body(steps, runner) for steps in laid_out.bodies]
        self._limit = _limit(laid_out, runner.context)
        self._lasts = laid_out.passes > _FEW_PASSES
        self._counted: list[Storage] = []
        self._hoisted: dict[LogicalPlan, dict[str, Storage]] = {}

    def run(self) -> tuple[list[Storage | None], bool]:
        """The last values, and whether the loop ended within its limit."""
        tensors, body = self._tensors, self._bodies[0]
        passes = position = switches = 0
        while True:
            if position == 0 and body.round is not None and passes < self._limit:
                most = self._limit - passes
                made, position = self._backend.repeat(body.round, tensors, body.context, most)
                passes += made
            steps = body.steps
            while position < len(steps):
                step = steps[position]
                if type(step) is Exit:
                    if not step.test.holds(tensors[step.test.name]):
                        return [*map(tensors.get, step.values)], True
                    if position == 0 and passes >= self._limit:
                        return [*map(tensors.get, step.values)], False
                    for name in step.test.frees:
                        tensors.pop(name, None)
                elif type(step) is Switch:
                    may_switch = switches < len(self._bodies)
                    if may_switch and not step.test.holds(tensors[step.test.name]):
                        body, position, switches = self._bodies[step.to], 0, switches + 1
                        break
                elif step in body.once:
                    self._run_once(step, body)
                    del steps[position]
                    continue
                elif type(step) is Stage:
                    self._run_stage(step, body)
                else:
                    body.runner.run((step,), tensors)
                position += 1
            else:
                self._carry(body)
                passes, position, switches = passes + 1, 0, 0

    def _carry(self, body: _Body) -> None:
        tensors = self._tensors
        tensors.update([(name, tensors[source]) for source, name in body.carries])
        for name in body.spent:
            del tensors[name]
        if body.has_changed or not hasattr(self._backend, "repeat"):
            body.round, body.has_changed = None, False
        elif body.round is None:
            body.round = _round_of(body)

    def _run_once(self, stage: Any, body: _Body) -> None:
        body.runner.run((stage,), self._tensors)
        for name in outputs_of(stage):
            self._tensors[name] = self._lasting(self._tensors[name])

    def _lasting(self, tensor: Storage) -> Storage:
        self._counted.append(tensor)
        return _with_lasting(tensor, True) if self._lasts else tensor

    def _run_stage(self, stage: Stage, body: _Body) -> None:
        tensors, backend, context = self._tensors, self._backend, body.context
        plan, scope = plan_stage(stage, tensors, backend, context)
        if plan.sequel:
            body.has_changed = True
            return body.runner.run((stage,), tensors)
        split = body.splits.get(stage)
        if split is None or split.plan is not plan:
            for name in split.once.outputs if split and split.once else ():
                tensors.pop(name, None)
            split = body.splits[stage] = self._split(stage, plan, scope, context)
            body.has_changed = True
        for name in stage.frees:
            del tensors[name]
        if split.once is not None:
            scope |= self._hoisted[split.once]
            tensors |= self._hoisted[split.once]
        backend.run(split.each.prepared, scope, context)
        for name in split.each.outputs:
            tensors[name] = scope[name]

    def _split(
        self, stage: Stage, plan: StagePlan, scope: dict[str, Storage], context: Context
    ) -> _Split:
        """Split the plan, and run the part that runs once unless an earlier plan had the same."""
        backend = self._backend
        key = (stage, plan.logical)
        invariants = stage.invariants | (scope.keys() - set(stage.inputs))
        once, each = OPTIMIZED.get(key) or OPTIMIZED.keep(key, hoist(plan.logical, invariants))
        if once is not None and once not in self._hoisted:
            inner = {name: scope[name] for name in inputs_of(once)}
            seeing = replace(context, blind=False)
            backend.run(backend.prepare(once, seeing), inner, seeing)
            self._hoisted[once] = {name: self._lasting(inner[name]) for name in once.outputs}
        prepared = plan.prepared if once is None else backend.prepare(each, context)
        facts = plan.conditions
        is_settled = {*facts.bounds, *facts.short_rows, *facts.crowdings} <= stage.invariants
        is_local = all(self._tensors.get(name) is tensor for name, tensor in scope.items())
        run = Run(prepared, each.outputs, inputs_of(each), stage.frees)
        return _Split(plan, once, run, is_settled and is_local)


def _round_of(body: _Body) -> Round | None:
    """The pass as the back end may repeat it, if it is all plans and tests."""
    steps: list[Run | Test] = []
    for step in body.steps:
        if isinstance(step, Exit | Switch):
            steps.append(step.test)
        elif isinstance(step, Stage) and body.splits[step].is_settled:
            steps.append(body.splits[step].each)
        else:
            return None
    return Round(tuple(steps), body.carries, body.spent)
