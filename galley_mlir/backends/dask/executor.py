"""Runs a logical plan on the cluster, a query at a time, leaving each result on the workers."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from galley_mlir.backends.by_query import run_queries
from galley_mlir.backends.context import Context
from galley_mlir.backends.dask.cluster import current_client, resources_of, setting
from galley_mlir.backends.dask.cut import Cut, Grid, choose_cut
from galley_mlir.backends.dask.demand import estimate
from galley_mlir.backends.dask.loop_order import plannable, shared_loop_order
from galley_mlir.backends.dask.parts import USABLE_SHARE, Part, part_of, run_part
from galley_mlir.backends.dask.sample_sort import sample_sort
from galley_mlir.backends.dask.steps import Step, steps_of
from galley_mlir.backends.description import Record
from galley_mlir.backends.long_steps import may_be_long, warn_once
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.options import Options
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.expr import Access, Index, Map, Sweep, accesses
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.queries.redo import expected_plan
from galley_mlir.ir.rearrangements import Select, Stride
from galley_mlir.ir.verbs import Scan, Sort
from galley_mlir.stats import EstimatedTensor
from galley_mlir.storage.held.block import Block, Window, cropped, rearranged_blocks, whole
from galley_mlir.storage.held.storage import HeldStorage, hold
from galley_mlir.storage.held.tasks import kept, task, upload
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

_SENT_WITH_THE_TASK = 1 << 14
"""An operand of at most these bytes travels inside each task that reads it."""


class Execution:
    """One run of a plan on the current client's cluster."""

    def __init__(self, plan: LogicalPlan, context: Context) -> None:
        self._plan, self._expected, self._context = plan, expected_plan(plan), context
        self._client = current_client()
        self._resources = resources_of(self._client)
        usable = int(USABLE_SHARE * self._resources.worker_memory)
        limit = min(context.options.memory_limit or usable, usable)
        # Dask gives each core a task. A user's estimator need not pickle, so it stays here.
        options = Options(1, limit, passes=context.options.passes)
        self._task = partial(task, run_part, options=options, limit_is_workers=limit == usable)
        self._tensors: dict[str, Storage] = {}
        self._windows: dict[str, dict[Window, Delayed]] = {}
        self._sent: dict[str, dict[Window, Delayed]] = {}
        """The windows that the workers have from the pass before."""
        self._unsent: list[tuple[str, Window]] = []

    def forecast(self, tensors: Mapping[str, Summary]) -> list[Record]:
        """The cuts that estimates suggest. Raises `MemoryLimitError` if no cut makes an input fit.

        There is no cut where only intermediates are too large, since their sizes are upper bounds.
        """
        known, least = dict(tensors), dict(tensors)
        records = []
        for query in self._expected.queries:
            cuts = []
            try:
                for step, cut in self._steps(query, known):
                    known[step.name] = self._result_of(step, known)
                    cuts.append(cut)
            except MemoryLimitError:
                for step, _ in self._steps(query, least):
                    least[step.name] = replace(self._result_of(step, least), nnz=0)
                known[query.name], cuts = self._result_of(query, known), []
            least[query.name] = replace(self._result_of(query, least), nnz=0)
            note = "; then ".join(map(str, cuts)) or "cut once its operands exist"
            records.append(Record(query, note=note, warning=self._warning(query, known)))
        return records

    def run(self, inputs: Mapping[str, Storage]) -> dict[str, Storage]:
        """The plan's outputs. Small ones are fetched, and the others, or a loop's, stay."""
        plan, tensors = self._plan, self._tensors
        largest = setting("fetch-below", "128MB", least=0) if self._context.memo is None else 0
        read = {access.name for query in plan.queries for access in accesses(query.body)}
        read.update(plan.outputs)
        tensors.update({name: self._reachable(x) for name, x in inputs.items() if name in read})
        self._recall_windows()
        if sum(tensor.nbytes for tensor in tensors.values()) > self._resources.part_memory:
            self.forecast(inputs)  # to refuse an input now, not after hours of other work
        steps = run_queries(plan, self._context, self._run, lambda: tensors, tensors.__setitem__)
        for _, finished in steps:
            for name in list(self._windows):
                if name in finished or isinstance(tensors[name], HeldStorage):
                    del self._windows[name]
            for name in set(finished).difference(plan.outputs):
                tensors.pop(name, None)
        outputs = {name: tensors[name] for name in plan.outputs}
        return {name: x.fetched() if x.nbytes < largest else x for name, x in outputs.items()}

    def _recall_windows(self) -> None:
        """In a loop, the windows of an invariant are sent once, and serve the next pass too."""
        if (memo := self._context.memo) is None:
            return
        for name, tensor in self._tensors.items():
            if type(tensor) is Storage and tensor.persistent:
                key = "windows", self._plan.outputs, name
                earlier, windows = memo.get(key, (None, {}))
                self._sent[name] = windows if earlier is tensor else {}
                memo[key] = tensor, self._windows.setdefault(name, {})

    def _warning(self, query: LogicalQuery, tensors: Mapping[str, Summary]) -> str | None:
        """Why the query would take long as a kernel on all the cluster's threads, if it would."""
        context, threads = self._context, self._resources.threads
        read = {x.name: tensors[x.name] for x in accesses(query.body)}
        if any(isinstance(x, EstimatedTensor) and len(x.shape) > 1 for x in read.values()):
            return None  # its entries are only an upper bound
        if not may_be_long(estimate(query, tensors, context.estimator).seconds / threads):
            return None
        context = replace(context, options=replace(context.options, threads=threads))
        operands = {name: plannable(tensor) for name, tensor in read.items()}
        records = forecast([query], (query.name,), operands, context).records
        return next((record.warning for record in records if record.warning), None)

    def _steps(self, query: LogicalQuery, tensors: Mapping[str, Summary]) -> Iterator[Step]:
        def cut_of(step: LogicalQuery, uncut: Collection[Index]) -> Cut:
            demand = estimate(step, tensors, self._context.estimator)
            demand = demand._replace(loops=shared_loop_order(step, tensors, demand, self._context))
            return choose_cut(step, tensors, demand, self._resources, self._expected.queries, uncut)

        return steps_of(query, tensors, cut_of, partial(self._result_of, tensors=tensors))

    def _result_of(self, query: LogicalQuery, tensors: Mapping[str, Summary]) -> EstimatedTensor:
        return estimate(query, tensors, self._context.estimator).result

    def _reachable(self, tensor: Storage) -> Storage:
        return tensor.for_client(self._client) if isinstance(tensor, HeldStorage) else tensor

    def _run(self, query: LogicalQuery) -> int:
        """Compute a query's blocks on the workers, and return how many entries they have."""
        warn_once([self._warning(query, self._tensors)], self._context)
        passing = []
        for step, cut in self._steps(query, self._tensors):
            self._tensors[step.name] = self._result(step, cut)
            passing.append(step.name)
        for name in passing[:-1]:
            del self._tensors[name]
            self._windows.pop(name, None)
        return self._tensors[query.name].nnz

    def _result(self, query: LogicalQuery, cut: Cut) -> Storage:
        sweep = query.body if isinstance(query.body, Sweep) else None
        across = sweep.verb if sweep and sweep.index in cut.grid else None
        if sweep and isinstance(across, Sort):
            x, memory = self._tensors[accesses(sweep)[0].name], self._resources.part_memory
            return sample_sort(query, x, cut.grid[sweep.index], memory, self._client)
        # Dask learns how long tasks take by their names, and balances the workers by that.
        label = f"part_{zlib.crc32(repr((str(query), query.reduced, query.indices)).encode()):x}"
        blocks: list[Delayed] = []
        totals: dict[Window, Delayed] = {}
        for own in _spans(cut.grid, query.indices):
            parts = [part_of(query, own | summed) for summed in _spans(cut.grid, query.reduced)]
            partials = [self._task_of(part, label, cut.loop_order) for part in parts]
            block = self._merged(parts[0].query, partials)
            if sweep and isinstance(across, Scan):
                fibers = tuple(span for index, span in own.items() if index != sweep.index)
                block, totals[fibers] = self._carried(parts[0].query, block, totals.get(fibers))
            blocks.append(block)
        edges = tuple(cut.grid.get(index, (0, index.extent)) for index in query.indices)
        # In one graph with the parts, so that Dask spreads the windows with them in mind.
        unsent, self._unsent = self._unsent, []
        sending = [self._windows[name][at] for name, at in unsent]
        with kept([*blocks, *sending], self._client) as started:
            for (name, at), sent in zip(unsent, started[len(blocks) :], strict=True):
                self._windows[name][at] = sent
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
        given = {"query": part.query, "names": tuple(large), "small": small}
        return self._task(*large.values(), label=label, loop_order=loop_order, **given)

    def _window(self, name: str, window: Window) -> Delayed:
        """The task that gives a window of a tensor. All the parts that read it share the task."""
        tensor, windows = self._tensors[name], self._windows.setdefault(name, {})
        if window not in windows:
            if isinstance(tensor, HeldStorage):
                return windows.setdefault(window, tensor.window(window))
            if window in self._sent.get(name, ()):
                return windows.setdefault(window, self._sent[name][window])
            self._unsent.append((name, window))
            if whole(tensor.shape) in windows:
                windows[window] = task(cropped, windows[whole(tensor.shape)], window=window)
            else:
                windows[window] = upload(cropped(Block(tensor), window))
        return windows[window]

    def _merged(self, part: LogicalQuery, partials: list[Delayed]) -> Delayed:
        """The task that combines an aggregate's partial results, two at a time."""
        if len(partials) == 1:
            return partials[0]
        middle = len(partials) // 2
        halves = [self._merged(part, half) for half in (partials[:middle], partials[middle:])]
        assert part.op is not None
        return self._combined(part, part.op, halves, (part.indices, part.indices))

    def _carried(
        self, part: LogicalQuery, block: Delayed, before: Delayed | None
    ) -> tuple[Delayed, Delayed]:
        """A part's scan, continued from the totals `before` it, and the totals after it."""
        sweep = part.body
        assert isinstance(sweep, Sweep) and isinstance(sweep.verb, Scan)
        op, others = sweep.verb.op, tuple(index for index in part.indices if index != sweep.index)
        picks = tuple(
            Stride(others.index(i)) if i in others else i.extent - 1 for i in part.indices
        )
        last = Select(picks, tuple(index.extent for index in others))
        after = task(rearranged_blocks, block, action=last)
        if before is None:
            return block, after
        block = self._combined(part, op, [before, block], (others, part.indices))
        return block, self._combined(
            replace(part, indices=others), op, [before, after], [others] * 2
        )

    def _combined(
        self,
        part: LogicalQuery,
        op: Operator,
        blocks: Sequence[Delayed],
        indices: Sequence[tuple[Index, ...]],
    ) -> Delayed:
        """The task that applies an operator to two blocks, which run along these indices."""
        names = (f"{part.name}#left", f"{part.name}#right")
        both = tuple(
            Access(name, own, part.dtype) for name, own in zip(names, indices, strict=True)
        )
        merge = replace(part, op=None, reduced=(), body=Map(op, both, part.dtype))
        return self._task(*blocks, label="merge", query=merge, names=names, small={}, loop_order=())


def _spans(grid: Grid, indices: Sequence[Index]) -> Iterator[dict[Index, range]]:
    """Each choice of a piece for those of the indices that are cut, in C order."""
    cut = [index for index in indices if index in grid]
    pieces = [list(itertools.starmap(range, itertools.pairwise(grid[index]))) for index in cut]
    return (dict(zip(cut, choice, strict=True)) for choice in itertools.product(*pieces))
