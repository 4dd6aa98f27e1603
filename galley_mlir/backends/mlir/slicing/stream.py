"""Runs a chain of queries a batch of rows at a time, so that its intermediates stay in the cache.

The hidden layers of a network over a join would otherwise take gigabytes, and most of the time
would go to faulting their pages in. Threads share out the batches, whose width depends on the
inputs alone, so a result keeps its bits.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record
from galley_mlir.backends.long_steps import warn_once
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.plan import PreparedQuery
from galley_mlir.backends.mlir.prepare import prepare_plan
from galley_mlir.backends.mlir.run_query import Tensors, combine, run_query
from galley_mlir.backends.mlir.slicing import chains
from galley_mlir.backends.mlir.slicing.chains import Batching, Chain
from galley_mlir.backends.mlir.slicing.collector import Collector
from galley_mlir.backends.mlir.slicing.parts import cut_rows
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.expr import Access, Index, Sweep
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.queries.redo import is_redo
from galley_mlir.ir.queries.windows import restrict
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.launch.slices import Crew
from galley_mlir.runtime.launch.spare import Spare
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.runtime.traits import traits_of
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.storage import Storage

BATCH_BYTES = 2**22
"""The bytes to aim for in a batch of the chain's first intermediate. It sets where sums are cut,
and so their rounding, which is why it does not follow the machine's caches."""

_BLAS_ROWS, _BLAS_SIZES = 128, (4, 16)
"""BLAS reads its other operand anew for each batch. So before a sweep it gets this many rows,
within these multiples of `BATCH_BYTES`."""


def run_in_batches(
    choices: tuple[Chain, ...], tensors: Tensors, context: Context
) -> tuple[str, ...]:
    """Run the first of these chains for which batches pay, and return its queries' names."""
    for chain in choices:
        key = tuple([traits_of(tensors[name]) for name in chain.inputs])
        if (batching := chain.batchings.get(key)) is None:
            with timed("planning_seconds"):
                batching = chain.batchings.keep(key, _choose_batching(chain, tensors, context))
        if batching.width:
            with contextlib.suppress(MemoryLimitError):  # a sliced run knows what to do then
                tensors[chain.queries[-1].name] = _run_chain(chain, tensors, context, batching)
                return tuple(query.name for query in chain.queries)
    return ()


def _choose_batching(chain: Chain, tensors: Tensors, context: Context) -> Batching:
    last, shared, index = chain.queries[-1], chain.indices[0], chain.indices[-1]
    is_cut_across = any(tensors[name].format.order[0] != at for name, at in chain.cut)
    if (is_cut_across and not chain.sweeps) or is_redo(chain.queries[0]):
        return Batching()
    records = forecast(chain.queries[:1], (), tensors, context).records
    if isinstance(chain.queries[0].body, Sweep):
        kernels = (x.query for x in records if x.query.name != last.name)
        first = max(kernels, key=_likely_bytes, default=None)
    else:
        first = records[-1].query
    if not isinstance(first, PhysicalQuery):
        return Batching()
    # A kernel that starts from another index would scan the uncut operands in each batch.
    if not (first.blas or first.loops[0] == shared or (chain.sweeps and shared in first.loops)):
        return Batching()
    size = _likely_bytes(first)
    if chain.sweeps:  # hubs make a product far larger than mean fibers suggest
        size *= math.sqrt(max(first.entries / max(first.likely_entries, 1), 1))
    has_large_partials = index in last.reduced and 16 * math.prod(last.shape) * 8 > BATCH_BYTES
    if size <= chains.LARGE_BYTES or has_large_partials:
        return Batching()
    warn_once((x.warning for x in forecast(chain.queries, (), tensors, context).records), context)
    rows = index.extent * BATCH_BYTES / size
    if in_turn := first.blas and chain.sweeps:
        least, most = (rows * factor for factor in _BLAS_SIZES)
        rows = min(max(_BLAS_ROWS, least), most)
    return Batching(2 ** math.floor(math.log2(max(rows, 1))), in_turn)


def _likely_bytes(query: object) -> float:
    if not isinstance(query, PhysicalQuery):
        return 0
    return query.likely_entries * query.form.result.dtype.itemsize


def _run_chain(chain: Chain, tensors: Tensors, context: Context, batching: Batching) -> Storage:
    width, in_turn = batching
    last, index, progress = chain.queries[-1], chain.indices[-1], PROGRESS.get()
    batches = [range(index.extent)[at : at + width] for at in range(0, index.extent, width)]
    alone = context.for_helpers()
    if not in_turn:
        alone = replace(alone, options=replace(context.options, threads=1))
    plans = {n: _prepare_batch(chain, range(n), alone) for n in set(map(len, batches))}
    tensors = {name: tensors[name] for name in chain.inputs} | {
        batch: _led_by(tensors[name], at, context.budget) for (name, at), batch in chain.cut.items()
    }
    traces: list[list[Record]] = [[] for _ in batches]
    crew, queue = Crew(), iter(range(1, len(batches)))
    spare = Spare() if in_turn and not context.budget.tallies else None  # which no tally sees

    def run_batch(number: int) -> Storage:
        if progress is not None:
            progress.advance(1 / len(batches))
        own = alone if context.trace is None else replace(alone, trace=traces[number])
        with spare.in_use() if spare else contextlib.nullcontext():
            return _run_batch(chain, plans[len(batches[number])], tensors, own, batches[number])

    def work(worker: int) -> None:
        for number in crew.tasks(queue):
            keep(number, run_batch(number))

    # The first batch plans and compiles for the others. A budget's tally needs one thread.
    partials, collector = {0: run_batch(0)}, None
    if index in last.indices:
        axis, what = last.indices.index(index), tensor_called(last.name)
        collector = Collector(partials[0], axis, index.extent, context.budget, what)
        collector.add(0, partials.pop(0))
    keep = partials.__setitem__ if collector is None else collector.add
    threads = min(context.options.threads, len(batches))
    threads = 1 if in_turn or context.budget.tallies else threads
    crew.run(crew.enclosing(work), threads, long=False)
    if context.trace is not None:
        whole = {Index(index.name, width): index for index in chain.indices}
        context.trace.extend(_added_up(traces, whole))
    if collector is not None:
        return collector.finish()
    return combine(last, [partials.pop(n) for n in range(len(batches))], context.for_helpers())


def _led_by(tensor: Storage, dimension: int, budget: Budget) -> Storage:
    """The tensor in a layout whose first level is this dimension."""
    own = tensor.format
    if own.order[0] == dimension:
        return tensor
    order = (dimension, *(d for d in own.order if d != dimension))
    format = own._replace(order=order)
    if not own.is_dense:
        format = sparse_format(tensor.shape, tensor.stored, order)
    budget.require(tensor.layout_bytes(format), "Another layout of a tensor")
    return budget.hold(tensor.converted(format)) if budget.limit else tensor.layout(format)


def _prepare_batch(chain: Chain, rows: range, context: Context) -> list[PreparedQuery]:
    return [_prepare(chain, number, rows, context) for number in range(len(chain.queries))]


def _prepare(chain: Chain, number: int, rows: range, context: Context) -> PreparedQuery:
    """One of the chain's queries over these rows, with the shared index as its outermost loop."""
    index = chain.indices[number]

    def batch_name(access: Access) -> str:
        at = access.indices.index(index) if index in access.indices else -1
        return chain.cut.get((access.name, at), access.name)

    query = restrict(chain.queries[number], {index: rows}, batch_name)
    outputs = (query.name,) if number == len(chain.queries) - 1 else ()
    plan = prepare_plan(LogicalPlan((query,), outputs), context, (Index(index.name, len(rows)),))
    return plan.entries[0].prepared


def _run_batch(
    chain: Chain, plan: list[PreparedQuery], tensors: Tensors, context: Context, rows: range
) -> Storage:
    scope = tensors | {batch: cut_rows(tensors[batch], rows) for batch in chain.cut.values()}
    for number, prepared in enumerate(plan):
        if number in chain.positional:
            prepared = _prepare(chain, number, rows, context)
        scope[prepared.name] = run_query(prepared, scope, context)
    return scope[chain.queries[-1].name]


def _added_up(traces: list[list[Record]], whole: Mapping[Index, Index]) -> Iterator[Record]:
    """A record for each query: the first batch's plan, with the `whole` extents and the totals."""
    by_name: dict[str, list[Record]] = {}
    for record in itertools.chain(*traces):
        by_name.setdefault(record.query.name, []).append(record)
    for records in by_name.values():
        query, batches = records[0].query, [x.measured for x in records if x.measured]
        entries, seconds = sum(x.entries for x in batches), sum(x.seconds for x in batches)
        peak = max(x.peak_bytes for x in batches)
        total = replace(batches[0], entries=entries, seconds=seconds, peak_bytes=peak)
        if isinstance(query, PhysicalQuery):
            bound = sum(x.query.entries for x in records if isinstance(x.query, PhysicalQuery))
            indices = tuple(whole.get(index, index) for index in query.indices)
            loops = tuple(whole.get(index, index) for index in query.loops)
            query = replace(query, indices=indices, loops=loops, entries=bound)
        yield replace(records[0], query=query, measured=total)
