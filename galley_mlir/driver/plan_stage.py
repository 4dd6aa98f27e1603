"""Runs the logical optimizer on one stage of a program, and has the back end prepare the plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from galley_mlir import logical
from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.programs import StagePlan
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.traits import Conditions
from galley_mlir.stats import key_repeats
from galley_mlir.storage.storage import Storage

OPTIMIZED: BoundedCache[Any, Any] = BoundedCache(4096)
"""The cache of the optimize stage. The key is what is to be planned, with its inputs' traits: a
`Request` for its `StagedProgram`, or one `Stage` for its `StagePlan`. Either fixes the options."""


def plan_stage(
    stage: Stage, tensors: Mapping[str, Storage], backend: Backend, context: Context
) -> tuple[StagePlan, dict[str, Storage]]:
    """The plan for a stage, and the stage's inputs as the back end takes them."""
    inputs = {}
    parts: list[Any] = [stage]
    for name in stage.inputs:
        tensor = tensors[name]
        inputs[name] = tensor = tensor if type(tensor) is Storage else backend.receive(tensor)
        parts.append(backend.traits(tensor))
    found = OPTIMIZED.get(key := tuple(parts))
    if found is None or not found.conditions.facts_hold(inputs):
        plan, conditions = plan_logically(stage, inputs, backend, context)
        found = OPTIMIZED.keep(key, StagePlan(plan, conditions, backend.prepare(plan, context)))
    return found, inputs


def plan_logically(
    stage: Stage, inputs: Mapping[str, Any], backend: Backend, context: Context
) -> tuple[LogicalPlan, Conditions]:
    """Run the logical optimizer, and note what it asks of the inputs."""
    COUNTERS.logical_plans += 1
    traits = {
        name: x.traits if isinstance(x, Expected) else backend.traits(x)
        for name, x in inputs.items()
    }
    conditions = Conditions(traits)
    with timed("planning_seconds"):
        settings = _settings(context, partial(conditions.ask_bounds, inputs))
        settings["singletons"] = {name: x.singletons for name, x in traits.items() if x.singletons}
        settings["spreads"] = {
            name: partial(conditions.ask_spread, inputs, name)
            for name, x in inputs.items()
            if type(x) is Storage
        }
        if stage.methods is not None:
            settings["methods"] = stage.methods
        else:
            settings["lookups"] = {
                name: partial(key_repeats, inputs[name])
                for name in settings["singletons"]
                if _is_lookup(traits[name])
            }
        return logical.optimize(stage.queries, stage.outputs, inputs, **settings), conditions


def _is_lookup(traits: Traits) -> bool:
    """Whether it stores a single 1 in each row, as a column of foreign keys does."""
    rows = traits.singletons[0]
    has_rows = rows == 1 or set(traits.format.levels[:rows]) == {DENSE}
    return traits.ones and has_rows and rows + len(traits.singletons) == len(traits.shape)


def cost_as_written(stage: Stage, inputs: Operands, context: Context) -> float:
    """What the stage would cost with no optimization."""
    settings = _settings(context, lambda name: inputs[name].bounds)
    return logical.cost_as_written(stage.queries, stage.outputs, inputs, **settings)


def _settings(context: Context, bounds_of: Callable[[str], Bounds]) -> dict[str, Any]:
    return {
        "estimator": context.estimator,
        "search": context.options.search,
        "distribute": context.options.distribute,
        "bounds_of_tensor": bounds_of,
    }
