"""Lays out a loop's body as a flat list of steps, and tells which need only run once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias, cast

from galley_mlir.backends.rounds import Reindex, Test
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.gathers.gathering import has_gathers, layouts_of, with_gathers_moved
from galley_mlir.driver.gathers.outline import Outline
from galley_mlir.driver.stages import (
    AnyStage,
    Breaking,
    Looping,
    Rearranging,
    Stage,
    cut,
    outputs_of,
    with_frees,
)
from galley_mlir.ir.expr import Access
from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.input import (
    Break,
    InputProgram,
    Loop,
    Query,
    Statement,
    names_defined,
    names_read,
)
from galley_mlir.ir.properties.given_sparse import may_be_unstored
from galley_mlir.ir.rearrangements import Gather, OneHot, StoredPlaces
from galley_mlir.logical.analysis.repeats import with_invariant_queries

_USUAL_PASSES = 32
"""How many passes a loop is expected to make, where the program does not say."""

_MOST_PASSES = 256
"""Costs count on no more, since a long `for` loop is often left early."""

_FEW_PASSES = 3
"""So few passes do not repay measuring and converting the invariants."""

_LAID_OUT: BoundedCache[Any, Pass] = BoundedCache(1024)


@dataclass(frozen=True, eq=False)
class Exit:
    """A test that ends the loop if it fails, with these values for the carried names."""

    test: Test
    values: tuple[str, ...]
    statement: Break | None = None


PassStep: TypeAlias = Exit | AnyStage


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass of a loop. The first step tests whether the loop goes on."""

    loop: Loop
    """The loop as it is run."""
    blind: bool
    """Whether the dense tensors that change count as full."""
    steps: tuple[PassStep, ...]
    once: frozenset[PassStep]
    """The stages that read only invariants."""
    reindexings: Mapping[PassStep, Reindex]
    """Of the others, the rearrangements that a back end may repeat."""
    reads: tuple[str, ...]
    """The tensors from before the loop that the steps read."""
    carries: tuple[tuple[str, str], ...]
    spent: tuple[str, ...]
    """As in `Round`."""
    statements: tuple[Statement, ...]
    """What the steps compute."""
    formats: Mapping[str, Format]
    """For a blind pass: a vector that starts dense stays so, or the next pass would plan anew."""
    rounds: BoundedCache[Any, Any] = field(default_factory=lambda: BoundedCache(32))
    """What earlier runs made of a pass, by the traits of the tensors at their start and at its."""


def expected_passes(loop: Loop) -> int:
    return _USUAL_PASSES if loop.passes is None else loop.passes


def is_long(loop: Loop) -> bool:
    """Whether its invariants are to count as persistent."""
    return expected_passes(loop) > _FEW_PASSES


def lay_out(stage: Looping, tensors: Mapping[str, Any], blind: bool) -> Pass:
    """The steps of a pass, which depend on the inputs if there are gathers."""
    key = (stage, blind, layouts_of(tensors))
    return _LAID_OUT.get(key) or _LAID_OUT.keep(key, _lay_out(stage, tensors, blind))


def _lay_out(looping: Looping, tensors: Mapping[str, Any], blind: bool) -> Pass:
    loop = _without_copies(looping.statement)
    names, nexts = tuple(x.name for x in loop.carried), tuple(x.next for x in loop.carried)
    # The rewrites of gathers pass over a `Break` as they do over a loop.
    statements = cast("tuple[Statement, ...]", (*looping.definitions, *loop.body))
    program = InputProgram(statements, nexts)
    if has_gathers(program):
        program = with_gathers_moved(program, _outline(loop, tensors))
    stages = cut(program.statements, nexts)
    passes = min(max(expected_passes(loop), 1), _MOST_PASSES)
    changing, once = set(names), set()
    for position, stage in enumerate(stages):
        if changing.isdisjoint(stage.inputs) and not isinstance(stage, Breaking):
            once.add(position)
        elif isinstance(stage, Stage):
            same = frozenset(stage.inputs) - changing
            stages[position] = replace(stage, invariants=same, passes=passes, blind=blind)
            changing.update(set(stage.outputs) - with_invariant_queries(same, stage.queries))
        else:
            changing.update(outputs_of(stage))
    steps = [*map(_as_step, with_frees(stages, changing.difference(nexts)))]
    read = {*nexts, *(name for stage in stages for name in stage.inputs)}
    started = (x for x in loop.carried if x.start and tensors[x.start].format.is_dense)
    vectors = [x for x in started if len(x.shape) == 1]
    return Pass(
        loop,
        blind,
        (Exit(Test(loop.goes_on, 1, 1), names), *steps),
        frozenset(steps[position] for position in once),
        {x: y for n, x in enumerate(steps) if n not in once and (y := _as_reindex(x))},
        tuple(name for name in tensors if name in read),
        tuple(zip(nexts, names, strict=True)),
        tuple(dict.fromkeys(x for x in nexts if x in changing and x not in names)),
        tuple(statements),
        {x.next: dense_format(1) for x in vectors if blind and x.next in changing},
    )


@lru_cache(maxsize=1024)
def marked_sparse(laid_out: Pass, given: frozenset[str]) -> set[str]:
    """The names that passes will mark as given sparse, if these inputs are so."""
    marked, count = set(given), -1
    while count < (count := len(marked)):
        for x in laid_out.statements:
            if not marked.isdisjoint(names_read(x)) and (
                not isinstance(x, Query) or may_be_unstored(x.expr, marked)
            ):
                marked.update(names_defined(x))
        marked.update(x.name for x in laid_out.loop.carried if {x.start, x.next} & marked)
    return marked


def _without_copies(loop: Loop) -> Loop:
    """The loop, handing on a tensor itself where it would hand on a plain copy of it."""
    originals: dict[str, str] = {}
    body = []
    for x in loop.body:
        match x:
            case Query(name, indices, Access(source, read)) if read == indices:
                originals[name] = originals.get(source, source)
            case Break(condition, values):
                x = Break(condition, tuple(originals.get(name, name) for name in values))
        body.append(x)
    carried = tuple(x._replace(next=originals.get(x.next, x.next)) for x in loop.carried)
    return replace(loop, carried=carried, body=tuple(body))


def _as_step(stage: AnyStage) -> PassStep:
    if not isinstance(stage, Breaking):
        return stage
    leaving = stage.statement
    return Exit(Test(leaving.condition, 0, 0, stage.frees), leaving.values, leaving)


def _as_reindex(step: PassStep) -> Reindex | None:
    if not isinstance(step, Rearranging):
        return None
    if isinstance(action := step.statement.action, OneHot | StoredPlaces):
        return None
    if isinstance(action, Gather) and any(isinstance(x, tuple) and x for x in action.picks):
        return None
    return Reindex(step.statement.name, action, step.inputs, step.frees)


def _outline(loop: Loop, tensors: Mapping[str, Any]) -> Outline:
    """What is known of the tensors that a body reads. A carried one is taken to be as it starts."""
    outline = Outline(tensors)
    for x in loop.carried:
        outline.shapes[x.name], outline.fills[x.name] = x.shape, outline.fills.get(x.start or "")
    return outline
