"""Runs a logical plan on the cluster, a query at a time, leaving each result on the workers."""

from __future__ import annotations

import itertools
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed

from galley_mlir.backends.context import Context
from galley_mlir.backends.dask.cluster import Resources, size_setting
from galley_mlir.backends.dask.cut import Cut, Grid, choose_cut
from galley_mlir.backends.dask.demand import Demand, estimate
from galley_mlir.backends.dask.loop_order import shared_loop_order
from galley_mlir.backends.dask.parts import Part, merge_of, part_of
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.expr import Index, accesses
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.redo import expected_plan, is_redo, without_redone
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.held.block import Block, Window, cropped, whole
from galley_mlir.storage.held.storage import HeldStorage, hold
from galley_mlir.storage.held.tasks import cancelled_on_error, keep, task, upload
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

RunQuery: TypeAlias = Callable[[LogicalQuery, dict[str, Storage], tuple[str, ...]], Storage]
"""What a worker does with a query, its operands and any loop order. It must pickle."""

_SENT_WITH_THE_TASK = 1 << 14


def forecast(
    plan: LogicalPlan, tensors: Mapping[str, Summary], context: Context, resources: Resources
) -> list[tuple[LogicalQuery, Cut | None]]:
    """The cuts that estimates suggest. Raises `MemoryLimitError` if an input cannot be cut to fit.

    There is no cut where only intermediates are too large, since their sizes are upper bounds.
    """
    known, least = dict(tensors), dict(tensors)
    cuts: list[tuple[LogicalQuery, Cut | None]] = []
    plan = expected_plan(plan)
    for query in plan.queries:
        demand = _demand_of(query, known, context)
        try:
            cuts.append((query, choose_cut(query, known, demand, resources, plan.queries)))
        except MemoryLimitError:
            choose_cut(query, least, demand, resources)
            cuts.append((query, None))
        known[query.name], least[query.name] = demand.result, replace(demand.result, nnz=0)
    return cuts


def _demand_of(query: LogicalQuery, tensors: Mapping[str, Summary], context: Context) -> Demand:
    demand = estimate(query, tensors, context.estimator)
    return demand._replace(loops=shared_loop_order(query, tensors, demand, context))


class Execution:
    def __init__(
        self, client: Any, resources: Resources, context: Context, run_query: RunQuery
    ) -> None:
        self._client, self._resources = client, resources
        self._context, self._run_query = context, run_query
        self._tensors: dict[str, Storage] = {}
        self._windows: dict[str, dict[Window, Delayed]] = {}
        self._unsent: list[tuple[str, Window]] = []

    def run(self, plan: LogicalPlan, tensors: Mapping[str, Storage]) -> dict[str, Storage]:
        """Small outputs are fetched, and large ones stay on the workers."""
        largest = size_setting("fetch-below", "128MB", least=0)
        reads = [{access.name for access in accesses(query.body)} for query in plan.queries]
        last_read = {name: step for step, names in enumerate(reads) for name in names}
        self._tensors = {x: self._reachable(tensors[x]) for x in last_read if x in tensors}
        if sum(tensor.nbytes for tensor in self._tensors.values()) > self._resources.part_memory:
            # An input that cannot be cut to fit is refused now, not after hours of other work.
            forecast(plan, tensors, self._context, self._resources)
        progress, expected = PROGRESS.get(), expected_plan(plan)
        idle: set[str] = set()
        for step, query in enumerate(plan.queries):
            if not is_redo(query):
                start = time.perf_counter()
                result = self._result_of(without_redone(query, idle), expected)
                self._tensors[query.name] = result
                self._context.record(query, result.nnz, time.perf_counter() - start)
            elif redone := self._context.redone(query, self._tensors):
                self._tensors[query.name] = redone
            else:
                idle.add(query.name)
            if progress is not None:
                progress.finish_query()
            for name in reads[step] - idle:
                if isinstance(self._tensors[name], HeldStorage) or last_read[name] == step:
                    self._windows.pop(name, None)
                if last_read[name] == step and name not in plan.outputs:
                    del self._tensors[name]
        outputs = {name: self._tensors[name] for name in plan.outputs}
        return {name: x.fetched() if x.nbytes < largest else x for name, x in outputs.items()}

    def _reachable(self, tensor: Storage) -> Storage:
        """A tensor that another client holds comes over by way of this process."""
        holder = tensor.client if isinstance(tensor, HeldStorage) else None
        return tensor if holder in (None, self._client) else tensor.fetched()

    def _result_of(self, query: LogicalQuery, plan: LogicalPlan) -> Storage:
        demand = _demand_of(query, self._tensors, self._context)
        cut = choose_cut(query, self._tensors, demand, self._resources, plan.queries)
        # Dask learns how long tasks take by their names, and balances the workers by that.
        label = f"part_{zlib.crc32(repr((str(query), query.reduced, query.indices)).encode()):x}"
        blocks = []
        for kept in _spans(cut.grid, query.indices):
            parts = [part_of(query, kept | summed) for summed in _spans(cut.grid, query.reduced)]
            partials = [self._task_of(part, label, cut.loop_order) for part in parts]
            blocks.append(self._merged(parts[0].query, partials))
        edges = tuple(cut.grid.get(index, (0, index.extent)) for index in query.indices)
        # In one graph with the parts, so that Dask spreads the windows with them in mind.
        unsent, self._unsent = self._unsent, []
        started = keep([*blocks, *(self._windows[name][at] for name, at in unsent)], self._client)
        for (name, at), sent in zip(unsent, started[len(blocks) :], strict=True):
            self._windows[name][at] = sent
        with cancelled_on_error(started, self._client):
            return hold(edges, started[: len(blocks)], self._client)

    def _task_of(self, part: Part, label: str, loop_order: tuple[str, ...]) -> Delayed:
        small = {name: Block(as_storage(np.int64(start))) for name, start in part.offsets.items()}
        large = {}
        for own, (name, window) in part.operands.items():
            tensor = self._tensors[name]
            if isinstance(tensor, HeldStorage) or tensor.nbytes > _SENT_WITH_THE_TASK:
                large[own] = self._window(name, window)
            else:
                small[own] = cropped(Block(tensor), window)
        return self._submit(label, part.query, large, small, loop_order)

    def _window(self, name: str, window: Window) -> Delayed:
        """One task for each window, however many parts read it. A local one is sent once."""
        tensor, windows = self._tensors[name], self._windows.setdefault(name, {})
        if window not in windows:
            if isinstance(tensor, HeldStorage):
                return windows.setdefault(window, tensor.window(window))
            self._unsent.append((name, window))
            if whole(tensor.shape) in windows:
                windows[window] = task(cropped, windows[whole(tensor.shape)], window=window)
            else:
                windows[window] = upload(cropped(Block(tensor), window))
        return windows[window]

    def _merged(self, part: LogicalQuery, partials: list[Delayed]) -> Delayed:
        if len(partials) == 1:
            return partials[0]
        middle = len(partials) // 2
        halves = [self._merged(part, half) for half in (partials[:middle], partials[middle:])]
        merge, names = merge_of(part)
        return self._submit("merge", merge, dict(zip(names, halves, strict=True)), {})

    def _submit(
        self,
        label: str,
        query: LogicalQuery,
        large: dict[str, Delayed],
        small: dict[str, Block],
        loop_order: tuple[str, ...] = (),
    ) -> Delayed:
        settings = {"run": self._run_query, "query": query, "names": tuple(large), "small": small}
        return task(_kernel, *large.values(), label=label, loop_order=loop_order, **settings)


def _kernel(
    *blocks: Block,
    run: RunQuery,
    query: LogicalQuery,
    names: Sequence[str],
    small: dict[str, Block],
    loop_order: tuple[str, ...],
) -> Block:
    operands = small | dict(zip(names, blocks, strict=True))
    return Block(run(query, {name: block.storage for name, block in operands.items()}, loop_order))


def _spans(grid: Grid, indices: Sequence[Index]) -> Iterator[dict[Index, range]]:
    """Each choice of a piece for those of the indices that are cut, in C order."""
    cut = [index for index in indices if index in grid]
    pieces = [list(itertools.starmap(range, itertools.pairwise(grid[index]))) for index in cut]
    return (dict(zip(cut, choice, strict=True)) for choice in itertools.product(*pieces))
