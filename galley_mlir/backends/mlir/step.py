"""Runs one logical query, planning it on its operands' real statistics once they exist."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, MutableMapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from galley_mlir.backends.context import Context, Measurement, Record
from galley_mlir.backends.mlir.physical_plans import goal_for, physical_query
from galley_mlir.backends.options import Options
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Access, Index, Map, accesses
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.redo import is_redo
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.rewrites.mark_exceptions import FullFibers
from galley_mlir.physical.rewrites.pipeline import Split, rewrite_query
from galley_mlir.physical.rewrites.scalar_arguments import ScalarArguments
from galley_mlir.physical.schedule.long_sums import drifts, with_wide_result
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.jit import compiler
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.blas_product import BlasLaunch
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.launch.mapped_values import ValuesLaunch
from galley_mlir.runtime.launch.sparse_result import SparseLaunch
from galley_mlir.runtime.launch.stock_result import StockLaunch
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.runtime.traits import Facts, traits_of
from galley_mlir.storage.assemble import assemble, dense_storage
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.storage import Storage

Tensors = MutableMapping[str, Storage]
Computed = MutableMapping[Computation, Storage]

BareLaunch = tuple[Callable[[list[Storage], Budget], Storage], tuple[str, ...]]
"""A kernel call, and the names of the tensors that it takes."""

_MOST_VARIANTS = 128


class _Variant(NamedTuple):
    """What to do for operands of certain traits and scalars of certain values."""

    facts: Facts | None
    launch: Launch | BlasLaunch | None
    sources: tuple[str, ...] = ()
    computation: Computation | None = None
    parts: tuple[Step, ...] = ()
    folded: Folded | None = None
    fibers: FullFibers | None = None


class Step:
    """Keeps its plans, so every call must have the same options and formats."""

    def __init__(
        self,
        query: LogicalQuery,
        is_output: bool = False,
        outermost: Index | None = None,
        before_compiling: Callable[[Tensors, Context], None] | None = None,
    ) -> None:
        self.query = query
        self.outermost = outermost
        self.name = query.name
        self.is_output = is_output
        found = accesses(query.body)
        self.names = tuple(dict.fromkeys(access.name for access in found))
        self.scalars = tuple(dict.fromkeys(x.name for x in found if not x.indices))
        self.variants: BoundedCache[Any, _Variant] = BoundedCache(_MOST_VARIANTS)
        self.arguments = ScalarArguments(query) if self.scalars and not is_redo(query) else None
        self.rebindable: BoundedCache[Any, tuple[Launch, tuple[str, ...], dict[int, int]]]
        self.rebindable = BoundedCache(_MOST_VARIANTS)
        self.before_compiling = before_compiling

    def variant(self, tensors: Tensors, context: Context) -> _Variant:
        traits = tuple([(x := tensors[name]).traits or traits_of(x) for name in self.names])
        key: Any = traits
        if self.scalars:
            key += tuple([tensors[name].values.tobytes() for name in self.scalars])
        variant = self.variants.get(key)
        if variant is None or (variant.facts and not variant.facts.hold_for(tensors)):
            variant = self.variants.keep(key, self._rebind_or_plan(traits, tensors, context))
        return variant

    def _rebind_or_plan(self, traits: Any, tensors: Tensors, context: Context) -> _Variant:
        """New values of the scalars take the last plan's kernel call, with other constants."""
        arguments = self.arguments
        values = arguments and arguments.evaluate({x: tensors[x].values[0] for x in self.scalars})
        if arguments is None or not values:
            return self._plan(tensors, context)
        key = (traits, tuple([value > 0 for value in values]))
        if (known := self.rebindable.get(key)) is not None:
            launch, sources, places = known
            constants = list(launch.query.constants)
            for number, part in places.items():
                constants[number] = values[part]
            return _Variant(None, launch.with_constants(tuple(constants)), sources)
        variant = self._plan(tensors, context)
        if isinstance(variant.launch, Launch) and not variant.facts:
            query = variant.launch.query
            if found := arguments.places(values, query.form, query.constants):
                self.rebindable.keep(key, (variant.launch, variant.sources, found))
        return variant

    def bare_launch(self, tensors: Tensors, context: Context) -> BareLaunch | None:
        """None unless the call is right for all operands of these traits, whatever their values."""
        variant = self.variant(tensors, context)
        if self.scalars or variant.facts or variant.launch is None or _is_shared(variant.launch):
            return None
        return variant.launch.run, variant.sources

    def run(self, tensors: Tensors, context: Context, computed: Computed | None = None) -> Storage:
        """`computed` holds the live results of this run, to find a query that repeats one."""
        if context.trace is not None:
            return self._run_traced(tensors, context, computed, context.trace)
        return self._run(self.variant(tensors, context), tensors, context, computed)

    def _run(
        self, variant: _Variant, tensors: Tensors, context: Context, computed: Computed | None
    ) -> Storage:
        _, launch, sources, computation, parts, folded, fibers = variant
        if launch is not None:
            if computed is not None and computation is not None and computation in computed:
                return computed[computation]
            operands = [tensors[name] for name in sources]
            if _is_shared(launch) and not context.budget.limit:
                shares = launch.run_shares(operands, context.budget)
                result = combine(self.query, shares, replace(context, formats={}, trace=None))
            else:
                result = launch.run(operands, context.budget)
            if computed is not None and computation is not None:
                computed[computation] = result
            return context.budget.hold(result) if context.budget.tallies else result
        if folded is not None:
            return constant_tensor(folded, any(tensors[name].given_sparse for name in self.names))
        scope = {name: tensors[name] for name in self.names}
        for part in parts:
            if fibers is not None and part.name == self.name:
                self._require_room_for(fibers, scope, context.budget)
            scope[part.name] = part.run(scope, context, computed)
        return scope[self.name]

    def _require_room_for(self, fibers: FullFibers, tensors: Tensors, budget: Budget) -> None:
        """A kernel could take hours to find out what the count of marks tells at once."""
        marks = tensors[fibers.marks]
        count = math.prod(marks.shape) - marks.nnz if marks.fill else marks.nnz
        size = (count * fibers.length - tensors[fibers.sparse].stored) * self.query.dtype.itemsize
        if size > (room := budget.room(size)):
            needs = (
                f"at least {describe_bytes(int(size))}, since {count:,} of its slices are full "
                "(as where a sparse row is divided by zero)"
            )
            raise budget.refusal(tensor_called(self.name), needs, room)

    def _run_traced(
        self, tensors: Tensors, context: Context, computed: Computed | None, trace: list[Record]
    ) -> Storage:
        before = replace(COUNTERS)
        variant = self.variant(tensors, context)
        planned = replace(COUNTERS)
        budget, earlier_peak = context.budget, context.budget.peak
        repeats = variant.computation is not None and variant.computation in (computed or ())
        budget.peak = budget.used
        start = time.perf_counter()
        try:
            result = self._run(variant, tensors, context, computed)
        finally:
            peak, budget.peak = budget.peak, max(budget.peak, earlier_peak)
        seconds = time.perf_counter() - start
        query = variant.launch.query if variant.launch else variant.folded
        if query is not None and not repeats:
            cache = "memory" if isinstance(variant.launch, Launch) else ""
            if isinstance(variant.launch, Launch) and planned != before:
                cache = variant.launch.origin
            planning = planned.planning_seconds - before.planning_seconds
            compiling = planned.compiling_seconds - before.compiling_seconds
            threads = variant.launch.threads if variant.launch else 1
            if variant.launch and _is_shared(variant.launch) and not budget.limit:
                threads = variant.launch.shares
            trace.append(
                Record(
                    query,
                    Measurement(result.nnz, seconds, planning, compiling, peak, cache, threads),
                )
            )
        return result

    def _plan(self, tensors: Tensors, context: Context) -> _Variant:
        operands = {name: tensors[name] for name in self.names}
        facts = Facts()
        with timed("planning_seconds"):
            traits = {name: traits_of(storage) for name, storage in operands.items()}
            fills = {name: x.fill if x.shape else x.values[0] for name, x in operands.items()}
            tuned = context.options.passes == "tuned"
            prepared = rewrite_query(
                self.query, traits, fills, lambda name: facts.ask(name, operands[name]), tuned=tuned
            )
            if isinstance(prepared, Folded):
                return _Variant(facts.or_none(), None, folded=prepared)
            if isinstance(prepared, Split):
                return self._in_parts(prepared, facts)
            goal = goal_for(self.query, self.is_output, context)._replace(outermost=self.outermost)
            query = physical_query(self.name, prepared, traits, operands, goal)
            if drifts(query, traits, lambda name: facts.ask_rows(name, operands[name])):
                return self._in_parts(Split(with_wide_result(self.query)), facts)
        if self.before_compiling and not query.blas and not compiler.is_at_hand(query.kernel):
            compiler.start_compiling(query.kernel)
            self.before_compiling(tensors, context)
        given_sparse = any(storage.given_sparse for storage in operands.values())
        launch = _launch_kind(query)(query, context.threads, given_sparse)
        if isinstance(launch, Launch) and launch.lacks_flush:
            return self._in_parts(Split(with_wide_result(self.query)), facts)
        sources = tuple(source.name for source in query.sources)
        return _Variant(facts.or_none(), launch, sources, Computation(query))

    def _in_parts(self, rewritten: Split, facts: Facts) -> _Variant:
        parts = (
            Step(x, self.is_output and x.name == self.name, self.outermost)
            for x in rewritten.queries
        )
        return _Variant(facts.or_none(), None, parts=tuple(parts), fibers=rewritten.fibers)


def combine(query: LogicalQuery, parts: list[Storage], context: Context) -> Storage:
    """The aggregate of partial results, in their order."""
    assert query.op is not None
    shape = zip(query.indices, parts[0].shape, strict=True)
    indices = tuple(Index(index.name, size) for index, size in shape)
    names = (f"{query.name}$part0", f"{query.name}$part1")
    body = Map(query.op, tuple(Access(name, indices, query.dtype) for name in names), query.dtype)
    step = _merging_step(LogicalQuery(query.name, indices, None, (), body), context.options)

    def total(some: list[Storage]) -> Storage:
        """By halves, so that the error of a sum of many parts stays small."""
        if len(some) == 1:
            return some[0]
        halves = total(some[: len(some) // 2]), total(some[len(some) // 2 :])
        return step.run(dict(zip(names, halves, strict=True)), context)

    return total(parts)


@lru_cache(maxsize=1024)
def _merging_step(query: LogicalQuery, options: Options) -> Step:
    return Step(query)


def _is_shared(launch: Launch | BlasLaunch) -> TypeGuard[SparseLaunch]:
    return isinstance(launch, SparseLaunch) and launch.shares > 1


def _launch_kind(query: PhysicalQuery) -> type[Launch] | type[BlasLaunch]:
    if query.blas:
        return BlasLaunch
    if query.over_values:
        return ValuesLaunch
    if query.form.result.is_dense:
        return DenseLaunch
    return SparseLaunch if query.form.tuned else StockLaunch


def constant_tensor(folded: Folded, given_sparse: bool) -> Storage:
    shape = tuple(index.extent for index in folded.indices)
    value = folded.value
    assert value is not None
    if not shape:
        return dense_storage(np.array(value), None, given_sparse)
    format = Format((COMPRESSED,) * len(shape), tuple(range(len(shape))))
    nowhere = [np.empty(0, np.int64)] * len(shape)
    return assemble(shape, format, nowhere, np.empty(0, value.dtype), value, is_sorted=True)
