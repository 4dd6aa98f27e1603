"""Runs the logical optimizer on one stage of a program, and has the back end prepare the plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from galley_mlir import logical
from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.layered import LayeredStorage, opened
from galley_mlir.driver.programs import Sequel, StagePlan
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.logical.analysis.terms import queries_of
from galley_mlir.logical.layering import layer
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.stats import key_repeats
from galley_mlir.storage.storage import Storage

OPTIMIZED: BoundedCache[Any, Any] = BoundedCache(4096)
"""The cache of the optimize stage. The key is what is to be planned, with its inputs' traits: a
`Request` for its `StagedProgram`, or one `Stage` for its `StagePlan`s. Either fixes the options."""

MOST_PLANS = 16
"""How many plans, which rely on different facts, a stage keeps for the same traits."""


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
    """Run the logical optimizer, and note what it asks of the inputs."""
    COUNTERS.logical_plans += 1
    traits = {
        name: x.traits if isinstance(x, Expected) else backend.traits(x)
        for name, x in inputs.items()
    }
    conditions = Conditions(traits)
    with timed("planning_seconds"):
        settings = _settings(context, conditions.about_values(inputs))
        settings["singletons"] = {name: x.singletons for name, x in traits.items() if x.singletons}
        settings["spreads"] = {
            name: partial(conditions.ask_spread, inputs, name)
            for name, x in inputs.items()
            if type(x) is Storage
        }
        sequel = None
        if stage.methods is not None:
            settings["methods"] = stage.methods
        else:
            stage, sequel = _layered(stage, inputs, context, settings["bounds_of_tensor"])
            settings["lookups"] = {
                name: partial(key_repeats, inputs[name])
                for name in settings["singletons"]
                if _is_lookup(traits[name])
            }
        plan = logical.optimize(stage.queries, stage.outputs, inputs, **settings)
    return plan, conditions, sequel


def _layered(
    stage: Stage, inputs: Mapping[str, Any], context: Context, bounds_of: Callable[[str], Bounds]
) -> tuple[Stage, Sequel | None]:
    """What to optimize of a stage now, and what remains after that."""

    def as_stage(program: InputProgram) -> Stage:
        queries = tuple(queries_of(program))
        read = dict.fromkeys(access.name for query in queries for access in accesses(query.expr))
        for query in queries:
            read.pop(query.name, None)
        return Stage(queries, tuple(read), program.outputs, markings=markings)

    dense = {name for name, format in context.formats.items() if format.is_dense}
    may_keep = set(stage.outputs) - dense if context.options.keeps_backgrounds else set()
    program = InputProgram(stage.queries, stage.outputs)
    now, later, kept, markings = layer(
        program, inputs, context.estimator, bounds_of, may_keep, stage.markings
    )
    sequel = Sequel(as_stage(later) if later else None, kept) if later or kept else None
    return stage if now is program else as_stage(now), sequel


def _is_lookup(traits: Traits) -> bool:
    """Whether it stores a single 1 in each row, as a column of foreign keys does."""
    rows = traits.singletons[0]
    has_rows = rows == 1 or set(traits.format.levels[:rows]) == {DENSE}
    return traits.ones and has_rows and rows + len(traits.singletons) == len(traits.shape)


def cost_as_written(stage: Stage, inputs: Operands, context: Context) -> float:
    """What the stage would cost with no optimization."""
    stage, inputs = with_layers_opened(stage, inputs)
    settings = _settings(context, lambda name: inputs[name].bounds)
    return logical.cost_as_written(stage.queries, stage.outputs, inputs, **settings)


def _settings(context: Context, bounds_of: Callable[[str], Bounds]) -> dict[str, Any]:
    return {
        "estimator": context.estimator,
        "search": context.options.search,
        "distribute": context.options.distribute,
        "bounds_of_tensor": bounds_of,
    }
