"""Runs a logical plan's queries in order, and frees each intermediate after its last use."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from weakref import WeakValueDictionary

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.slicing.chains import chains_from
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.backends.mlir.slicing.stream import Stream, may_be_large
from galley_mlir.backends.mlir.step import BareLaunch, Computed, Step, Tensors
from galley_mlir.backends.mlir.step_kinds import make_step
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.jit import compiler
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.storage import Storage

_MOST_COMPILED_AHEAD = 8


class Runner:
    """Keeps its steps' plans, so every call must have the same options and formats."""

    def __init__(self, plan: LogicalPlan) -> None:
        self.plan = plan
        self.has_compiled_ahead = len(plan.queries) == 1
        self.steps = [
            make_step(query, query.name in plan.outputs, before_compiling=self._compile_ahead)
            for query in plan.queries
        ]
        last_use = {name: step for step in self.steps for name in step.names}
        self.finished = [
            [name for name in step.names if last_use[name] is step and name not in plan.outputs]
            for step in self.steps
        ]
        shapes = [(query.shape, query.dtype, query.op) for query in plan.queries]
        self.may_repeat = len(set(shapes)) < len(shapes)
        self.too_large: frozenset[str] = frozenset()
        """The intermediates that did not fit the memory limit in an earlier call."""
        self.streams = {
            step.name: streams
            for start, step in enumerate(self.steps)
            if may_be_large(step.query) and (streams := list(map(Stream, chains_from(plan, start))))
        }

    def run(self, inputs: Mapping[str, Storage], context: Context) -> dict[str, Storage]:
        tensors = dict(inputs)
        computed: Computed | None = WeakValueDictionary() if self.may_repeat else None
        progress, streamed = PROGRESS.get(), 0
        for step, finished in zip(self.steps, self.finished, strict=True):
            failure, too_large = None, self.too_large
            if step.name in self.streams and not (streamed or too_large):
                streamed = self._stream(step, tensors, context)
            if step.name not in too_large and not streamed:
                try:
                    tensors[step.name] = step.run(tensors, context, computed)
                except MemoryLimitError as error:
                    failure = error.with_traceback(None)
            if streamed:
                streamed -= 1
            elif step.name not in tensors:
                sliced = SlicedRun(self.steps, inputs, tensors, context, too_large)
                sliced.finish(self.steps.index(step), failure)
                if context.memory_limit is not None:
                    self.too_large = frozenset(sliced.too_large)
                break
            for name in finished:
                tensors.pop(name, None)
            if progress is not None:
                progress.finish_query()
        return {name: tensors[name] for name in self.plan.outputs}

    def _stream(self, step: Step, tensors: Tensors, context: Context) -> int:
        """Run a chain from this step in batches if that pays, and say how many queries it had."""
        for stream in self.streams[step.name]:
            width = stream.width(tensors, context)
            if width:
                with contextlib.suppress(MemoryLimitError):  # a sliced run knows what to do then
                    tensors[stream.last.name] = stream.run(tensors, context, width)
                    return len(stream.chain.queries)
        return 0

    def only_launch(self, inputs: Tensors, context: Context) -> BareLaunch | None:
        return self.steps[0].bare_launch(inputs, context) if len(self.steps) == 1 else None

    def _compile_ahead(self, tensors: Tensors, context: Context) -> None:
        """While one kernel compiles, start on those that later queries are expected to need."""
        if self.has_compiled_ahead:
            return
        self.has_compiled_ahead = True
        done = max((n + 1 for n, step in enumerate(self.steps) if step.name in tensors), default=0)
        upcoming = self.plan.queries[done : done + _MOST_COMPILED_AHEAD]
        with timed("planning_seconds"):
            expected = forecast(upcoming, self.plan.outputs, tensors, context).queries
        for query in expected:
            if isinstance(query, PhysicalQuery) and not query.blas:
                compiler.start_compiling(query.kernel)
