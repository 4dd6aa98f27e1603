"""Finishes a plan that does not fit in memory, by slicing it along indices.

An intermediate that is too large is never stored. Each query that reads it runs a slice at a time,
and computes just that slice of the intermediate first. Slices shrink when they do not fit, and
grow when they leave room, so only real sizes decide.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.step import Step, Tensors
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.expr import Access, Index, Map, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.rearrangements import Concat, Select, Stride
from galley_mlir.ir.windows import Window, restrict, spans
from galley_mlir.runtime.memory import Budget, DoesNotFitError, tensor_called
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage

_FIRST_SHARE = 64
_TARGET_USE = 0.5
"""The share of the free memory that a slice aims to use."""

_MOST_GROWTH = 4


@lru_cache(maxsize=1024)
def _step(query: LogicalQuery, options: Any) -> Step:
    return Step(query)


class SlicedRun:
    def __init__(self, tensors: Tensors, outputs: Collection[str], context: Context) -> None:
        self.tensors, self.outputs = tensors, outputs
        budget = context.budget if context.budget.tallies else Budget(None, tally=True)
        self.budget = budget
        self.context = Context(context.options, context.estimator, budget, trace=context.trace)
        self.unstored: dict[str, LogicalQuery] = {}

    def finish(self, queries: Sequence[LogicalQuery], failure: MemoryLimitError) -> None:
        """Add the outputs to `tensors`. The first query has just met `failure`."""
        for number, query in enumerate(queries):
            try:
                self.tensors[query.name] = self._evaluate(
                    query, {}, failure if number == 0 else None
                )
            except MemoryLimitError:
                if query.name in self.outputs:
                    raise
                self.unstored[query.name] = query
            readers = (*queries[number + 1 :], *self.unstored.values())
            needed = {x.name for reader in readers for x in accesses(reader.body)}
            for name in self.tensors.keys() - needed - set(self.outputs):
                del self.tensors[name]

    def _evaluate(
        self, query: LogicalQuery, window: Window, failure: MemoryLimitError | None = None
    ) -> Storage:
        """The query's result within the window, in one piece or else in slices."""
        reads_unstored = any(access.name in self.unstored for access in accesses(query.body))
        if failure is None and (window or not reads_unstored):
            try:
                return self._at_once(query, window)
            except MemoryLimitError as error:
                failure = error.with_traceback(None)
        index = self._index_to_slice(query, window)
        if failure is not None and (index is None or _is_about(failure, query)):
            raise failure
        return (
            self._at_once(query, window) if index is None else self._in_slices(query, window, index)
        )

    def _at_once(self, query: LogicalQuery, window: Window) -> Storage:
        parts: dict[str, Storage] = {}
        names: dict[tuple[str, tuple[range, ...]], str] = {}

        def part_name(access: Access) -> str:
            ranges = spans(access.indices, window)
            if (access.name, ranges) not in names:
                name = access.name if access.name not in parts else f"{access.name}${len(parts)}'"
                parts[name] = self._part(access.name, ranges)
                names[access.name, ranges] = name
            return names[access.name, ranges]

        return self._run(restrict(query, window, part_name), parts)

    def _run(self, query: LogicalQuery, tensors: Tensors) -> Storage:
        return _step(query, self.context.options).run(tensors, self.context)

    def _part(self, name: str, ranges: tuple[range, ...]) -> Storage:
        shape = tuple(map(len, ranges))
        if name in self.unstored:
            query = self.unstored[name]
            return self._at_once(query, dict(zip(query.indices, ranges, strict=True)))
        whole = self.tensors[name]
        if shape == whole.shape:
            return whole
        picks = tuple(Stride(axis, span.start) for axis, span in enumerate(ranges))
        # A twin that is not persistent keeps no slices.
        twin = whole.converted(whole.format)
        twin.persistent = False
        return self.budget.hold(rearrange(Select(picks, shape), [twin]))

    def _index_to_slice(self, query: LogicalQuery, window: Window) -> Index | None:
        """Best is an index that cuts every unstored operand, and the others at their top level."""

        def merit(index: Index) -> tuple[float, ...]:
            having = [access for access in accesses(query.body) if index in access.indices]
            unstored = sum(access.name in self.unstored for access in having)
            stored = sum(self.tensors[x.name].nbytes for x in having if x.name not in self.unstored)
            return unstored, stored * (not self.unstored), -self._level(query, index)

        indices = query.indices + query.reduced
        wide = [i for i, span in zip(indices, spans(indices, window), strict=True) if len(span) > 1]
        return max(wide, key=merit, default=None)

    def _level(self, query: LogicalQuery, index: Index) -> int:
        """How deep the index lies in the stored tensors that the query comes down to."""
        depth = 0
        for access in accesses(query.body):
            if index in access.indices:
                dimension = access.indices.index(index)
                if source := self.unstored.get(access.name):
                    depth += self._level(source, source.indices[dimension])
                else:
                    depth += self.tensors[access.name].format.order.index(dimension)
        return depth

    def _in_slices(self, query: LogicalQuery, window: Window, index: Index) -> Storage:
        (whole,) = spans((index,), window)
        start, width = whole.start, max(len(whole) // _FIRST_SHARE, 1)
        budget = self.budget
        parts: list[Storage] = []
        while start < whole.stop:
            piece = {**window, index: range(start, min(start + width, whole.stop))}
            held, room, peak = budget.used, budget.room(), budget.peak
            budget.peak = held
            try:
                parts.append(
                    self._at_once(query, piece) if width > 1 else self._evaluate(query, piece)
                )
            except MemoryLimitError:
                if width == 1:
                    raise
                width = max(width // _MOST_GROWTH, 1)
                continue
            finally:
                used, budget.peak = max(budget.peak - held, 1), max(budget.peak, peak)
            start = piece[index].stop
            growth = 2.0 ** (int(_TARGET_USE * room / used * 1024).bit_length() - 11)
            width = max(int(width * min(growth, _MOST_GROWTH)), 1)
            if index in query.reduced:
                parts = [self._combine(query, parts)] if len(parts) > 1 else parts
            elif (size := sum(part.nbytes for part in parts)) > budget.room(size):
                # Joining the parts takes as much again.
                needs = f"at least {describe_bytes(2 * size)}"
                raise budget.refusal(tensor_called(query.name), needs, budget.room() + size)
        if len(parts) == 1:
            return parts[0]
        shape = tuple(map(len, spans(query.indices, window)))
        return budget.hold(rearrange(Concat(query.indices.index(index), shape), parts))

    def _combine(self, query: LogicalQuery, parts: list[Storage]) -> Storage:
        assert query.op is not None
        indices = tuple(
            Index(i.name, size) for i, size in zip(query.indices, parts[0].shape, strict=True)
        )
        tensors = {f"{query.name}$part{number}": part for number, part in enumerate(parts)}
        body = Map(
            query.op, tuple(Access(name, indices, query.dtype) for name in tensors), query.dtype
        )
        return self._run(LogicalQuery(query.name, indices, None, (), body), tensors)


def _is_about(failure: MemoryLimitError, query: LogicalQuery) -> bool:
    """Whether it is the query's own result that does not fit, which no slicing can mend."""
    return isinstance(failure, DoesNotFitError) and failure.what == tensor_called(query.name)
