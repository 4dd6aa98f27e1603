"""A stage's logical plans, cached by its inputs' traits and by the facts that each relies on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from galley_mlir.backends import Backend, mlir
from galley_mlir.backends.context import Context
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import size_class
from galley_mlir.ir.redo import Method
from galley_mlir.logical import cost_as_written, optimize
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.traits import Facts, traits_of
from galley_mlir.stats import key_repeats
from galley_mlir.storage.storage import Storage

_MOST_PLANS = 256

Run = Callable[[Mapping[str, Storage], Context], dict[str, Storage]]


class Planned(NamedTuple):
    plan: LogicalPlan
    facts: Facts | None
    run: Run
    runner: mlir.Runner | None
    """The MLIR backend's state for the plan."""


class PlannedStage:
    def __init__(
        self, stage: Stage, backend: Backend, methods: tuple[Method, ...] | None = None
    ) -> None:
        """`methods` are given for a redo query: those that are left to try."""
        self.methods = methods
        self.stage = stage
        self.backend = backend
        self.is_local = backend is mlir
        self.plans: BoundedCache[Any, Planned] = BoundedCache(_MOST_PLANS)
        self.runners: BoundedCache[LogicalPlan, mlir.Runner] = BoundedCache(_MOST_PLANS)

    def planned(self, tensors: Mapping[str, Storage], context: Context) -> Planned:
        if self.is_local:
            key = tuple([x.traits or traits_of(x) for x in tensors.values()])
        else:
            key = tuple(map(_traits_from_statistics, tensors.values()))
        found = self.plans.get(key)
        if found is None or (found.facts and not found.facts.hold_for(tensors)):
            facts = Facts()
            plan = self.optimize(tensors, context, lambda name: facts.ask(name, tensors[name]))
            found = self.plans.keep(key, self._prepare(plan, facts.or_none()))
        return found

    def _prepare(self, plan: LogicalPlan, facts: Facts | None) -> Planned:
        if not self.is_local:
            return Planned(plan, facts, partial(self.backend.execute, plan), None)
        runner = self.runners.get(plan) or self.runners.keep(plan, mlir.Runner(plan))
        return Planned(plan, facts, runner.run, runner)

    def optimize(
        self, tensors: Mapping[str, Summary], context: Context, bounds_of: Callable[[str], Bounds]
    ) -> LogicalPlan:
        COUNTERS.logical_plans += 1
        with timed("planning_seconds"):
            settings = _settings(context, bounds_of)
            if self.is_local:
                settings["singletons"] = _singletons(tensors)
                settings["lookups"] = _lookups(tensors)
            if self.methods is not None:
                settings.update(methods=self.methods, lookups={})
            return optimize(self.stage.queries, self.stage.outputs, tensors, **settings)

    def cost_as_written(self, tensors: Mapping[str, Summary], context: Context) -> float:
        settings = _settings(context, lambda name: tensors[name].bounds)
        return cost_as_written(self.stage.queries, self.stage.outputs, tensors, **settings)


def _lookups(tensors: Mapping[str, Any]) -> dict[str, Callable[[], float]]:
    """The inputs that store a single 1 for each row, which is a trait too."""
    return {
        name: partial(key_repeats, tensors[name])
        for name, levels in _singletons(tensors).items()
        if len(levels) == len(tensors[name].shape) - 1 and traits_of(tensors[name]).ones
    }


def _settings(context: Context, bounds_of: Callable[[str], Bounds]) -> dict[str, Any]:
    return {
        "estimator": context.estimator,
        "search": context.options.search,
        "distribute": context.options.distribute,
        "bounds_of_tensor": bounds_of,
    }


def _singletons(tensors: Mapping[str, Summary]) -> dict[str, tuple[int, ...]]:
    """A plan may rely on these because they are traits, and so part of its key."""
    stored = {name: traits_of(x) for name, x in tensors.items() if isinstance(x, Storage)}
    return {name: traits.singletons for name, traits in stored.items() if traits.singletons}


def _traits_from_statistics(storage: Storage) -> Any:
    """A key that reads no buffer, for a tensor that may be held elsewhere."""
    entries = size_class(storage.nnz) if storage.shape else 0
    return storage.shape, storage.dtype, storage.fill.tobytes(), storage.format, entries
