"""Finishes a plan that does not fit in memory, by slicing it along indices.

An intermediate that is too large is never stored. Each query that reads it runs a slice at a time,
and computes just that slice of the intermediate first. Slices shrink when they do not fit, and
grow when they leave room, so only real sizes decide.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.plan import PreparedPlan, PreparedQuery
from galley_mlir.backends.mlir.prepare import prepare_alone
from galley_mlir.backends.mlir.run_query import Tensors, combine, run_query
from galley_mlir.backends.mlir.slicing import survey
from galley_mlir.backends.mlir.slicing.enough_memory import as_option, enough_memory
from galley_mlir.backends.mlir.slicing.parts import cut, join
from galley_mlir.backends.mlir.slicing.waste import allowed_waste, cut_time, launch_time
from galley_mlir.errors import MemoryLimitError, without_made_up_names
from galley_mlir.ir.expr import Access, Index, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.precision import MOST_NARROW_TERMS, wider
from galley_mlir.ir.queries.windows import Window, divisible_indices, restrict, spans
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.storage import Storage

_TARGET_USE = 0.5  # the share of the free memory that a slice aims to use
_AMPLE_BYTES = 2**25
"""A slice larger than this and than the stored tensors saves no time, unless slices repeat work."""


class SlicedRun:
    """The rest of one run. `tensors` has what the run has stored so far, and gets the outputs."""

    def __init__(self, plan: PreparedPlan, tensors: Tensors, context: Context) -> None:
        self.plan, self.tensors = plan, tensors
        self.queries = {entry.prepared.name: entry.prepared for entry in plan.entries}
        self.inputs = inputs = {name: x for name, x in tensors.items() if name not in self.queries}
        self.outputs = set(plan.logical.outputs)
        self.budget = context.budget if context.budget.tallies else Budget(None, tally=True)
        self.context = replace(context, budget=self.budget)
        self.slice_context = replace(self.context, formats={})
        self.too_large = set(plan.too_large)  # the intermediates that are not to be stored
        self.unstored: dict[str, LogicalQuery] = {}
        self._attempts: Counter[str] = Counter()  # the starts of each query, whole or in part
        own = sum(x.nbytes for name, x in tensors.items() if name not in inputs)
        self._held_before = max(self.budget.used - own, 0)  # bytes, by earlier stages of the call
        self._surveyor = survey.Surveyor(allowed_waste(sum(x.stored for x in inputs.values())))
        self._cutting = 0.0  # the seconds of the cuts that have not been charged to a slice yet

    def finish(self, name: str, failure: MemoryLimitError | None) -> None:
        """Run the queries from this one, which has just met `failure` or is known not to fit."""
        start = list(self.queries).index(name)
        while True:
            try:
                self._run_from(start, failure)
                break
            except MemoryLimitError as error:
                if not (crowding := self._crowding()) or self._lacks_inputs():
                    self._advise(error)
                    raise
            self.too_large.update(crowding)
            self.unstored.clear()
            self.tensors.clear()
            self.tensors.update(self.inputs)
            start, failure = 0, None
        if self.context.options.memory_limit is not None:
            self.plan.too_large = frozenset(self.too_large)

    def _lacks_inputs(self) -> bool:
        """Whether an update has overwritten an input, so that the run cannot start again."""
        read = {name for prepared in self.queries.values() for name in prepared.operands}
        return not read <= self.inputs.keys() | self.queries.keys()

    def _advise(self, error: MemoryLimitError) -> None:
        """Add a limit that would do to the error, unless it names one or the machine is short."""
        limit = self.budget.limit
        if limit is None or self.budget.room() < self._left() or error._names_limit:
            return
        enough = enough_memory(self.plan.logical, self.inputs, self.context)
        enough = max(enough + self._held_before, 2 * limit)
        error.args = (f"{error} memory_limit={as_option(enough)} would do.",)
        error._names_limit = True

    def _crowding(self) -> list[str]:
        """The largest stored intermediates, if all together take more memory than is left."""
        intermediates = (self.queries.keys() & self.tensors.keys()) - self.outputs
        held = {name: self.tensors[name].nbytes for name in intermediates}
        if sum(held.values()) <= self.budget.room():
            return []
        return [name for name, size in held.items() if 4 * size >= max(held.values())]

    def _run_from(self, start: int, failure: MemoryLimitError | None) -> None:
        progress, left = PROGRESS.get(), list(self.queries.values())[start:]
        while left:
            prepared = left.pop(0)
            if prepared.name not in self.too_large:
                try:
                    self.tensors[prepared.name] = self._whole(prepared, failure)
                except MemoryLimitError:
                    if prepared.is_output:
                        raise
                    self.too_large.add(prepared.name)
            if prepared.name in self.too_large:
                self.unstored[prepared.name] = prepared.query
            failure = None
            readers = (*left, *(self.queries[name] for name in self.unstored))
            needed = self.outputs.union(*(reader.operands for reader in readers))
            for name in self.tensors.keys() - needed:
                del self.tensors[name]
            if progress is not None:
                progress.finish_query()

    def _whole(self, prepared: PreparedQuery, failure: MemoryLimitError | None) -> Storage:
        if failure is None and self.unstored.keys().isdisjoint(prepared.operands):
            try:
                return run_query(prepared, self.tensors, self.context)
            except MemoryLimitError as error:
                failure = error.with_traceback(None)
        return self._evaluate(prepared.query, {}, failure)

    def _evaluate(
        self,
        query: LogicalQuery,
        window: Window,
        failure: MemoryLimitError | None = None,
        besides: Index | None = None,
    ) -> Storage:
        """The query's result within the window, in one piece or else in slices."""
        if failure is None and not self._uncut(query, window):
            try:
                return self._at_once(query, window)
            except MemoryLimitError as error:
                failure = error.with_traceback(None)
        index = self._index_to_slice(query, window, besides)
        if failure is not None and (index is None or self._is_hopeless(failure, query, window)):
            # Raising this frame's own variable would tie the tensors into a cycle.
            raise copy.copy(failure)
        if index is None:
            return self._at_once(query, window)
        return self._in_slices(query, window, index)

    def _is_hopeless(self, failure: MemoryLimitError, query: LogicalQuery, window: Window) -> bool:
        """Whether it is the query's own result that does not fit, which no slicing can mend."""
        is_own = failure._subject == tensor_called(query.name)
        return is_own and 2 * _dense_bytes(query, window) > self.budget.room()

    def _at_once(self, query: LogicalQuery, window: Window) -> Storage:
        self._attempts[query.name] += 1
        cutting, self._cutting = self._cutting, 0.0
        self._surveyor.charge(cutting + launch_time(query, window), self._left())
        parts: dict[str, Storage] = {}
        names: dict[tuple[str, tuple[range, ...]], str] = {}

        def part_name(access: Access) -> str:
            ranges = spans(access.indices, window)
            if (access.name, ranges) not in names:
                name = access.name if access.name not in parts else f"{access.name}${len(parts)}'"
                parts[name] = self._part(access.name, ranges)
                names[access.name, ranges] = name
            return names[access.name, ranges]

        is_surveying = self._surveyor.is_surveying
        context = self.context.for_helpers() if is_surveying else self.slice_context
        try:
            sliced = restrict(query, window, part_name)
            return run_query(prepare_alone(sliced, context), parts, context)
        finally:
            parts.clear()  # at once, whatever still refers to `part_name`

    def _left(self) -> float:
        """The bytes that the limit leaves: infinite with no limit, so that no slice is wasteful."""
        return (self.budget.limit or math.inf) - self.budget.used

    def _part(self, name: str, ranges: tuple[range, ...]) -> Storage:
        if name not in self.unstored:
            self._cutting += cut_time(self.tensors[name], ranges)
            return cut(self.tensors[name], ranges, self.budget, f"A slice of {name}")
        query = self.unstored[name]
        pairs = zip(query.indices, ranges, strict=True)
        window = {index: span for index, span in pairs if len(span) < index.extent}
        whole = window.keys() - divisible_indices(query)
        if not whole:
            return self._piece(query, window)
        fibers = self._piece(query, {x: span for x, span in window.items() if x not in whole})
        pairs = zip(query.indices, ranges, strict=True)
        ranges = tuple(span if index in whole else range(len(span)) for index, span in pairs)
        self._cutting += cut_time(fibers, ranges)
        return cut(fibers, ranges, self.budget, f"A slice of {name}")

    def _piece(self, query: LogicalQuery, window: Window) -> Storage:
        """Compute one slice. It is cut further only if the window misses an unstored operand."""
        evaluate = self._evaluate if self._uncut(query, window) else self._at_once
        return evaluate(query, window)

    def _uncut(self, query: LogicalQuery, sliced: Collection[Index]) -> int:
        """How many unstored operands have none of these indices."""
        return sum(
            access.name in self.unstored
            and math.prod(index.extent for index in access.indices) > 1
            and not any(index in sliced for index in access.indices)
            for access in accesses(query.body)
        )

    def _index_to_slice(
        self, query: LogicalQuery, window: Window, besides: Index | None
    ) -> Index | None:
        """The index to cut: at best in every unstored operand, and outermost in stored ones."""

        def merit(index: Index) -> tuple[float, ...]:
            having = [access for access in accesses(query.body) if index in access.indices]
            stored = sum(self.tensors[x.name].nbytes for x in having if x.name not in self.unstored)
            unstored, depth = self._reach(query, index)
            return -self._uncut(query, {*window, index}), unstored, stored * (not unstored), -depth

        indices = tuple(index for index in divisible_indices(query) if index != besides)
        wide = [i for i, span in zip(indices, spans(indices, window), strict=True) if len(span) > 1]
        # Slices of a reduction hold the result three times: the total, a part and their aggregate.
        if 3 * _dense_bytes(query, window) > self.budget.room() >= 2 * _dense_bytes(query, window):
            wide = [index for index in wide if index in query.indices]
        return max(wide, key=merit, default=None)

    def _reach(self, query: LogicalQuery, index: Index) -> tuple[int, int]:
        """How many unstored tensors the index cuts, and how deep it lies in the stored ones."""
        unstored = depth = 0
        for access in accesses(query.body):
            if index in access.indices:
                dimension = access.indices.index(index)
                if source := self.unstored.get(access.name):
                    if (own := source.indices[dimension]) in divisible_indices(source):
                        further, deeper = self._reach(source, own)
                        unstored, depth = unstored + 1 + further, depth + deeper
                else:
                    depth += self.tensors[access.name].format.order.index(dimension)
        return unstored, depth

    def _in_slices(self, query: LogicalQuery, window: Window, index: Index) -> Storage:
        (whole,) = spans((index,), window)
        budget, what = self.budget, tensor_called(query.name)
        ample: float = max(_AMPLE_BYTES, 2 * sum(x.nbytes for x in self.tensors.values()))
        ample = math.inf if self._uncut(query, {*window, index}) else ample
        next_slice = partial(self._next_slice, query, window, index, ample)
        parts: list[Storage] = []
        size = count = 0
        try:
            for part in self._surveyor.results(next_slice, whole):
                count += 1
                parts.append(part)
                size += part.nbytes
                del part  # or it would stay, and count, after it is combined
                if index in query.reduced:
                    for _ in range(_merges_after(count, query)):
                        parts[-2:] = [combine(query, parts[-2:], self.slice_context)]
                elif size > budget.room(size):
                    needs = f"at least {describe_bytes(2 * size)} while its slices are joined"
                    raise budget.refusal(what, needs, budget.room() + size)
        except survey.TooManySlicesError:
            raise MemoryLimitError(
                f"{without_made_up_names(what)} would take so many slices under the memory_limit "
                f"of {describe_bytes(budget.limit or 0)} that it could run for minutes or longer."
            ) from None
        if index in query.reduced:
            return combine(query, parts, self.slice_context)
        return join(parts, query.indices.index(index), budget, what)

    def _next_slice(
        self, query: LogicalQuery, window: Window, index: Index, ample: float, cursor: survey.Cursor
    ) -> Storage | None:
        """The result of the slice at the cursor, which is narrowed until it fits."""
        budget, width = self.budget, cursor.width
        while True:
            span = cursor.span
            piece = {**window, index: span}
            held, room, peak = budget.used, budget.room(), budget.peak
            budget.peak, earlier, wasted = held, self._attempts[query.name], self._surveyor.waste
            part: Storage | None = None
            try:
                if width.is_least:
                    part = self._evaluate(query, piece, besides=index)
                else:
                    part = self._piece(query, piece)
                break
            except survey.SampledError:
                break
            except MemoryLimitError:
                if width.value == 1:
                    raise
                width.failed(len(span))
            finally:
                used, budget.peak = max(budget.peak - held, 1), max(budget.peak, peak)
        cursor.rest = cursor.rest[len(span) :]
        attempts = self._attempts[query.name] - earlier
        if width.is_least and attempts > 1 and ample < math.inf:
            width.was_cut_again(self._surveyor.waste - wasted if part is None else attempts)
        else:
            aim = min(_TARGET_USE * room, ample)
            width.fitted(aim / used, could_be_wider=2 * used <= ample)
        return part


def _merges_after(count: int, query: LogicalQuery) -> int:
    """How often to merge the last two partial results, once there have been `count` slices.

    A single-precision sum keeps a total for each digit of the count, so that none takes many terms.
    """
    if query.op != ADD or wider(query.dtype) == query.dtype:
        return int(count > 1)
    merges = int(count % MOST_NARROW_TERMS != 1)
    while count % MOST_NARROW_TERMS == 0:
        count //= MOST_NARROW_TERMS
        merges += count % MOST_NARROW_TERMS != 1
    return merges


def _dense_bytes(query: LogicalQuery, window: Window) -> int:
    return math.prod(map(len, spans(query.indices, window))) * query.dtype.itemsize
