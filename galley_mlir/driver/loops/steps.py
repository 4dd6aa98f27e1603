"""Lays out a loop's bodies as flat lists of steps, and tells which need only run once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from galley_mlir.backends.rounds import Test
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.gathers.gathering import has_gathers, layouts_of, with_gathers_moved
from galley_mlir.driver.gathers.outline import Outline
from galley_mlir.driver.loops.course import Body, Course
from galley_mlir.driver.stages import (
    AnyStage,
    Breaking,
    Looping,
    Stage,
    cut,
    outputs_of,
    with_frees,
)
from galley_mlir.ir.input import InputProgram, Loop, Query, Statement

USUAL_PASSES = 32
"""How many passes a loop is expected to make, where the program does not say."""

_LAID_OUT: BoundedCache[Any, Any] = BoundedCache(1024)


@dataclass(frozen=True)
class Exit:
    """A test that ends the loop if it fails, with these values for the carried names."""

    test: Test
    values: tuple[str, ...]


@dataclass(frozen=True)
class Switch:
    """A test at the start of a pass. If it fails, another body makes the pass."""

    test: Test
    to: int


@dataclass(frozen=True, eq=False)
class Steps:
    """One pass of a body. The first step tests whether the loop goes on."""

    body: Body
    steps: tuple[Exit | Switch | AnyStage, ...]
    once: frozenset[int]
    """The positions of the stages that read only invariants."""
    invariants: frozenset[str]
    """The tensors that are the same in every pass: from before the loop, or from those stages."""
    carries: tuple[tuple[str, str], ...]
    spent: tuple[str, ...]
    """As in `Round`."""


@dataclass(frozen=True, eq=False)
class LaidOut:
    """A loop, ready to run."""

    before: tuple[AnyStage, ...]
    bodies: tuple[Steps, ...]
    reads: tuple[str, ...]
    """The tensors from before the loop that its bodies read."""
    passes: int
    """How many it is expected to make."""

    @property
    def loop(self) -> Loop:
        return self.bodies[0].body.loop


def lay_out(stage: Looping, course: Course | None, tensors: Mapping[str, Any]) -> LaidOut:
    """The steps of a course, or of the loop as written. Gathers make them depend on the inputs."""
    key = (stage, course, layouts_of(tensors))
    return _LAID_OUT.get(key) or _LAID_OUT.keep(
        key, _lay_out(stage, course or Course((Body(stage.statement),)), tensors)
    )


def _lay_out(stage: Looping, course: Course, tensors: Mapping[str, Any]) -> LaidOut:
    loop = course.bodies[0].loop
    passes = max(USUAL_PASSES if loop.passes is None else loop.passes, 1)
    ahead = (*stage.definitions, *course.before)
    starts = [x.start for x in loop.carried if x.start is not None]
    before = cut(ahead, starts)
    stored = {name for each in before for name in outputs_of(each)}
    definitions = [x for x in ahead if isinstance(x, Query) and x.name not in stored]
    bodies = tuple(_steps(x, definitions, ahead, tensors, passes) for x in course.bodies)
    reads = {name: None for x in bodies for name in _reads(x) if name in tensors or name in stored}
    return LaidOut(tuple(before), bodies, tuple(reads), passes)


def _reads(body: Steps) -> list[str]:
    names = [name for name, _ in body.carries]
    for step in body.steps:
        if not isinstance(step, Switch):
            names += (step.test.name, *step.values) if isinstance(step, Exit) else step.inputs
    return names


def _steps(
    body: Body,
    definitions: Sequence[Query],
    ahead: Sequence[Statement],
    tensors: Mapping[str, Any],
    passes: int,
) -> Steps:
    loop = body.loop
    names, nexts = tuple(x.name for x in loop.carried), tuple(x.next for x in loop.carried)
    # The rewrites of gathers pass over a `Break` as they do over a loop.
    program = InputProgram(cast("tuple[Statement, ...]", (*definitions, *loop.body)), nexts)
    if has_gathers(program):
        program = with_gathers_moved(program, outlined(loop, ahead, tensors))
    stages = cut(program.statements, nexts)
    changing, invariants = set(names), set[str]()
    steps: list[Exit | Switch | AnyStage] = [Exit(Test(loop.goes_on, 1, 1), names)]
    if body.suits is not None:
        steps.append(Switch(body.suits, body.otherwise))
    once = set()
    for number, stage in enumerate(stages):
        invariants.update(name for name in stage.inputs if name not in changing)
        if changing.isdisjoint(stage.inputs) and not isinstance(stage, Breaking):
            once.add(len(steps) + number)
            invariants.update(outputs_of(stage))
            continue
        changing.update(outputs_of(stage))
        if isinstance(stage, Stage):
            same = frozenset(stage.inputs) - changing
            stages[number] = replace(stage, invariants=same, passes=passes)
    for stage in with_frees(stages, changing.difference(nexts)):
        if isinstance(stage, Breaking):
            test = Test(stage.statement.condition, 0, 0, stage.frees)
            steps.append(Exit(test, stage.statement.values))
        else:
            steps.append(stage)
    spent = tuple(dict.fromkeys(x for x in nexts if x in changing and x not in names))
    carries = tuple(zip(nexts, names, strict=True))
    return Steps(body, tuple(steps), frozenset(once), frozenset(invariants), carries, spent)


def outlined(loop: Loop, ahead: Sequence[Statement], tensors: Mapping[str, Any]) -> Outline:
    """What is known of the tensors that a body reads. A carried one is taken to be as it starts."""
    outline = Outline(tensors)
    for statement in ahead:
        outline.add(statement)
    for x in loop.carried:
        outline.shapes[x.name], outline.fills[x.name] = x.shape, outline.fills.get(x.start or "")
    return outline
