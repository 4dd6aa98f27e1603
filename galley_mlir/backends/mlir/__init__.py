"""The default backend: each logical query becomes MLIR kernels on this machine's CPU."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.runner import Runner
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.redo import if_nothing_cancels
from galley_mlir.storage.storage import Storage

__all__ = ["Runner", "check", "describe", "execute"]

_runners: BoundedCache[Any, Runner] = BoundedCache(512)


def check(program: InputProgram) -> None:
    """Every program of the language has kernels."""


def execute(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> dict[str, Storage]:
    key = (plan, context.options, tuple(context.formats.items()), context.loop_order)
    runner = _runners.get(key) or _runners.keep(key, Runner(plan))
    return runner.run({name: storage.fetched() for name, storage in tensors.items()}, context)


def describe(
    plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
) -> list[tuple[LogicalQuery, str]]:
    known: Any = tensors
    described = []
    for query in if_nothing_cancels(plan.queries):
        physical, known = forecast([query], plan.outputs, known, context)
        described.append((query, "\n".join(map(str, physical))))
    return described
