"""Runs a chain of queries a batch of rows at a time, so that its intermediates stay in the cache.

The hidden layers of a network over a join would otherwise take gigabytes, and most of the time
would go to faulting their pages in. Threads share out the batches, whose width depends on the
inputs alone, so a result keeps its bits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from galley_mlir.backends.context import Context, Record
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.slicing.chains import Chain
from galley_mlir.backends.mlir.slicing.collector import Collector
from galley_mlir.backends.mlir.slicing.parts import cut_rows
from galley_mlir.backends.mlir.step import Step, combine
from galley_mlir.backends.mlir.step_kinds import make_step
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Access, Index, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.redo import is_redo
from galley_mlir.ir.windows import restrict
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.launch.slices import Crew
from galley_mlir.runtime.memory import tensor_called
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.runtime.traits import traits_of
from galley_mlir.storage.storage import Storage

LARGE_BYTES = 2**26
"""Smaller intermediates are stored whole."""

BATCH_BYTES = 2**22
_MOST_PLANS = 16


def may_be_large(query: LogicalQuery) -> bool:
    return math.prod(query.shape) * query.dtype.itemsize > LARGE_BYTES


class Stream:
    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.last, self.index = chain.queries[-1], chain.indices[-1]
        inside = {query.name for query in chain.queries}
        self.inputs: dict[str, None] = {}
        self.cut: dict[tuple[str, int], str] = {}
        """For each input and dimension that is cut, the name of its batch."""
        for query, index in zip(*chain, strict=True):
            for access in accesses(query.body):
                if access.name not in inside:
                    self.inputs[access.name] = None
                    if index in access.indices:
                        dimension = access.indices.index(index)
                        self.cut[access.name, dimension] = f"{access.name}$rows{dimension or ''}"
        self.widths: BoundedCache[object, int] = BoundedCache(_MOST_PLANS)
        self.steps: BoundedCache[int, list[Step]] = BoundedCache(_MOST_PLANS)

    def width(self, tensors: Mapping[str, Storage], context: Context) -> int:
        """The rows in a batch, or 0 if the queries are better run whole."""
        key = tuple([traits_of(tensors[name]) for name in self.inputs])
        if (width := self.widths.get(key)) is None:
            with timed("planning_seconds"):
                width = self.widths.keep(key, self._choose_width(tensors, context))
        return width

    def _choose_width(self, tensors: Mapping[str, Storage], context: Context) -> int:
        if any(tensors[name].format.order[0] != dimension for name, dimension in self.cut):
            return 0
        if is_redo(self.chain.queries[0]):
            return 0
        first = forecast(self.chain.queries[:1], (), tensors, context).queries[-1]
        # A kernel that starts from another index would scan the uncut operands in each batch.
        if not isinstance(first, PhysicalQuery) or not (
            first.blas or first.loops[0] == self.chain.indices[0]
        ):
            return 0
        size = first.likely_entries * first.form.result.dtype.itemsize
        is_reduced = self.index in self.last.reduced
        if size <= LARGE_BYTES or (
            is_reduced and 16 * math.prod(self.last.shape) * 8 > BATCH_BYTES
        ):
            return 0
        return 2 ** math.floor(math.log2(max(self.index.extent * BATCH_BYTES / size, 1)))

    def run(self, tensors: Mapping[str, Storage], context: Context, width: int) -> Storage:
        extent, progress = self.index.extent, PROGRESS.get()
        batches = [range(start, min(start + width, extent)) for start in range(0, extent, width)]
        options = replace(context.options, threads=1)
        traces: list[list[Record]] = [[] for _ in batches]
        crew, queue = Crew(), iter(range(1, len(batches)))

        def run_batch(number: int) -> Storage:
            trace = None if context.trace is None else traces[number]
            own = replace(context, options=options, formats={}, trace=trace)
            if progress is not None:
                progress.advance(1 / len(batches))
            return self._run_batch(tensors, own, batches[number])

        def work(worker: int) -> None:
            for number in crew.tasks(queue):
                keep(number, run_batch(number))

        # The first batch plans and compiles for the others. A budget's tally needs one thread.
        partials, collector = {0: run_batch(0)}, None
        if self.index in self.last.indices:
            axis, what = self.last.indices.index(self.index), tensor_called(self.last.name)
            collector = Collector(partials[0], axis, extent, context.budget, what)
            collector.add(0, partials.pop(0))
        keep = partials.__setitem__ if collector is None else collector.add
        threads = 1 if context.budget.tallies else min(context.threads, len(batches))
        crew.run(crew.enclosing(work), threads, long=False)
        if context.trace is not None:
            whole = {Index(index.name, width): index for index in self.chain.indices}
            context.trace.extend(_widened(record, whole) for record in _added_up(traces))
        if collector is not None:
            return collector.finish()
        parts = [partials.pop(number) for number in range(len(batches))]
        return combine(self.last, parts, replace(context, formats={}, trace=None))

    def _run_batch(self, tensors: Mapping[str, Storage], context: Context, rows: range) -> Storage:
        scope = {name: tensors[name] for name in self.inputs}
        for (name, _), part in self.cut.items():
            scope[part] = cut_rows(tensors[name], rows)
        for step in self.steps.get(len(rows)) or self.steps.keep(len(rows), self._steps(len(rows))):
            scope[step.name] = step.run(scope, context)
        return scope[self.last.name]

    def _steps(self, width: int) -> list[Step]:
        def namer(index: Index) -> Callable[[Access], str]:
            def part_name(access: Access) -> str:
                at = access.indices.index(index) if index in access.indices else -1
                return self.cut.get((access.name, at), access.name)

            return part_name

        return [
            make_step(
                restrict(query, {index: range(width)}, namer(index)),
                query is self.last,
                Index(index.name, width),
            )
            for query, index in zip(*self.chain, strict=True)
        ]


def _added_up(traces: list[list[Record]]) -> list[Record]:
    """A record for each query: the first batch's plan, with the totals of all."""
    records: dict[str, Record] = {}
    for record in (record for trace in traces for record in trace):
        first = records.setdefault(record.query.name, record)
        total, more = first.measured, record.measured
        if first is not record and total is not None and more is not None:
            total = replace(
                total,
                entries=total.entries + more.entries,
                seconds=total.seconds + more.seconds,
                peak_bytes=max(total.peak_bytes, more.peak_bytes),
            )
            query = first.query
            if isinstance(query, PhysicalQuery) and isinstance(record.query, PhysicalQuery):
                query = replace(query, entries=query.entries + record.query.entries)
            records[record.query.name] = Record(query, total)
    return list(records.values())


def _widened(record: Record, whole: Mapping[Index, Index]) -> Record:
    """With the extents of the whole query in place of a batch's."""
    query = record.query
    if not isinstance(query, PhysicalQuery):
        return record
    indices, loops = (tuple(whole.get(i, i) for i in x) for x in (query.indices, query.loops))
    return replace(record, query=replace(query, indices=indices, loops=loops))
