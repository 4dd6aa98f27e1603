"""Runs the logical optimizer on one stage of a program, and has the back end prepare the plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from galley_mlir import logical, target
from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.backends.options import Options
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.layered import LayeredStorage, opened
from galley_mlir.driver.programs import Sequel, StagePlan
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.facts import Facts
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.logical.analysis.terms import queries_of
from galley_mlir.logical.layering import Layering, layer
from galley_mlir.logical.verify import verify_in_order
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.kept.entry import KeptPlans
from galley_mlir.runtime.kept.readings import Readings
from galley_mlir.storage.storage import Storage
from galley_mlir.target import Target

OPTIMIZED: BoundedCache[Any, Any] = BoundedCache(4096)
"""The cache of the optimize stage. The key is what is to be planned, with its inputs' traits: a
`Request` for its `StagedProgram`, or one `Stage` for its `StagePlan`s. Either fixes the options."""

MOST_PLANS = 16
"""How many plans, which rely on different facts, a stage keeps for the same traits."""


_Planned: TypeAlias = tuple[LogicalPlan, InputProgram | None, tuple[Query, ...], int]
"""A logical plan, and the rest of its `Layering`."""


class _Given(NamedTuple):
    """All that the logical optimizer is given, but for the estimator and the statistics."""

    stage: Stage
    layouts: tuple[tuple[Any, ...], ...]
    """Each input's name, shape, dtype, fill and format."""
    options: Options
    dense: frozenset[str]
    """The outputs that are wanted dense."""
    singletons: tuple[tuple[str, tuple[int, ...]], ...]
    lookups: tuple[str, ...]
    local: tuple[str, ...]
    """The inputs whose buffers are at hand."""
    target: Target


def plan_stage(
    stage: Stage, tensors: Mapping[str, Storage], backend: Backend, context: Context
) -> tuple[StagePlan, dict[str, Storage]]:
    """The plan for a stage, and the stage's inputs as the back end takes them."""
    inputs = {}
    parts: list[Any] = [stage]
    for name in stage.inputs:
        tensor = tensors[name]
        if type(tensor) is not Storage:
            if isinstance(tensor, LayeredStorage):
                return plan_stage(*with_layers_opened(stage, tensors), backend, context)
            tensor = backend.receive(tensor)
        inputs[name] = tensor
        parts.append(backend.traits(tensor))
    known = OPTIMIZED.get(key := tuple(parts), ())
    for found in known:
        if found.conditions.facts_hold(inputs):
            return found, inputs
    plan, conditions, sequel = plan_logically(stage, inputs, backend, context)
    found = StagePlan(plan, conditions, backend.prepare(plan, context), sequel)
    OPTIMIZED.keep(key, (*known[1 - MOST_PLANS :], found))
    return found, inputs


def with_layers_opened(stage: Stage, tensors: Mapping[str, Any]) -> tuple[Stage, dict[str, Any]]:
    """The stage and its inputs, with a definition in place of each `LayeredStorage`."""
    definitions, inputs = [], {}
    for name in stage.inputs:
        if isinstance(tensors[name], LayeredStorage):
            definition, operands = opened(name, tensors[name])
            definitions.append(definition)
            inputs.update(operands)
        else:
            inputs[name] = tensors[name]
    if not definitions:
        return stage, inputs
    whole = replace(stage, queries=(*definitions, *stage.queries), inputs=tuple(inputs))
    return OPTIMIZED.get(key := (stage, *definitions)) or OPTIMIZED.keep(key, whole), inputs


def plan_logically(
    stage: Stage, inputs: Mapping[str, Any], backend: Backend, context: Context
) -> tuple[LogicalPlan, Conditions, Sequel | None]:
    """The stage's logical plan, from disk if it is there, and what that asks of the inputs."""
    traits = {
        name: x.traits if isinstance(x, Expected) else backend.traits(x)
        for name, x in inputs.items()
    }
    conditions = Conditions(traits)
    with timed("planning_seconds"):
        given = _Given(
            stage,
            tuple((name, x.shape, x.dtype, x.fill, x.format) for name, x in inputs.items()),
            replace(context.options, estimator=None, estimator_key=""),
            frozenset(name for name, format in context.formats.items() if format.is_dense),
            tuple((name, x.singletons) for name, x in traits.items() if x.singletons),
            tuple(name for name, x in traits.items() if x.singletons and _is_lookup(x)),
            tuple(name for name, x in inputs.items() if type(x) is Storage),
            target.host(),
        )
        kept = KeptPlans(given, context.estimator, inputs)
        if found := kept.find(partial(_check, stage, inputs)):
            planned, conditions.values = found
        else:
            planned = _optimize(given, context, kept.readings, conditions.about_values(inputs))
            kept.keep(planned, conditions.values)
        conditions.drop_implied()
        for name, statistic in kept.readings.taken:
            if statistic == "spread":
                conditions.note_crowding(inputs, name)
    plan, later, formulas, markings = planned
    rest = later and _as_stage(later, markings, stage.derivatives)
    return plan, conditions, Sequel(rest, formulas) if rest or formulas else None


def _optimize(given: _Given, context: Context, readings: Readings, facts: Facts) -> _Planned:
    """Layer the stage, and optimize what is to run now."""
    COUNTERS.logical_plans += 1
    stage, summaries = given.stage, readings.summaries()
    settings = _settings(context, facts)
    settings["repeats"] = stage.repeats(context.options.memory_limit)
    settings["singletons"] = dict(given.singletons)
    settings["spreads"] = {name: partial(readings.take, name, "spread") for name in given.local}
    layering = Layering(program := InputProgram(stage.queries, stage.outputs))
    if stage.methods is not None:
        settings["methods"] = stage.methods
    else:
        may_keep = set(stage.outputs) - given.dense if given.options.keeps_backgrounds else set()
        layering = layer(program, summaries, context.estimator, facts, may_keep, stage.markings)
        settings["lookups"] = {x: partial(readings.take, x, "repeats") for x in given.lookups}
    now, later, formulas, markings = layering
    if stage.derivatives:
        settings["derivatives"] = _with_parts(stage, now)
    plan = logical.optimize(queries_of(now), now.outputs, summaries, **settings)
    return plan, later, formulas, markings


def _with_parts(stage: Stage, layered: InputProgram) -> set[str]:
    """The stage's derivatives, and the new statements that only those read."""
    others = {*(x.name for x in stage.queries), *layered.outputs} - stage.derivatives
    for query in reversed(queries_of(layered)):
        if query.name in others:
            others.update(x.name for x in accesses(query.expr))
    return {x.name for x in queries_of(layered)} - others


def _check(stage: Stage, inputs: Mapping[str, Any], planned: _Planned) -> None:
    """Raise unless a plan from disk reads what there is, and gives what the stage must."""
    plan, later, formulas, _ = planned
    rest = queries_of(later) if later else ()
    known = {name: (x.shape, x.dtype) for name, x in inputs.items()}
    verify_in_order((*plan.queries, *rest, *formulas), known, stage.outputs)


def _as_stage(program: InputProgram, markings: int, derivatives: frozenset[str]) -> Stage:
    queries = tuple(queries_of(program))
    read = dict.fromkeys(access.name for query in queries for access in accesses(query.expr))
    for query in queries:
        read.pop(query.name, None)
    return Stage(queries, tuple(read), program.outputs, markings=markings, derivatives=derivatives)


def _is_lookup(traits: Traits) -> bool:
    """Whether it stores a single 1 in each row, as a column of foreign keys does."""
    rows = traits.singletons[0]
    has_rows = rows == 1 or set(traits.format.levels[:rows]) == {DENSE}
    return traits.ones and has_rows and rows + len(traits.singletons) == len(traits.shape)


def cost_as_written(stage: Stage, inputs: Operands, context: Context) -> float:
    """What the stage would cost with no optimization."""
    stage, inputs = with_layers_opened(stage, inputs)
    settings = _settings(context, lambda name: inputs[name].bounds)
    settings["repeats"] = stage.repeats(context.options.memory_limit)
    return logical.cost_as_written(stage.queries, stage.outputs, inputs, **settings)


def _settings(context: Context, bounds_of: Callable[[str], Bounds]) -> dict[str, Any]:
    return {
        "estimator": context.estimator,
        "search": context.options.search,
        "distribute": context.options.distribute,
        "bounds_of_tensor": bounds_of,
    }
