"""Runs a kernel with several members, each of which writes a dense result."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.ir.physical import FusedQuery
from galley_mlir.runtime.launch import costs, slices
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.dense_result import combine_partials, filled
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.launch.updates import is_unshared
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage import aligned
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


class MemberResult:
    """The buffer that one member writes, whose address is the frame's `word`.

    Attributes:
        is_kept: Whether it is a tensor, and not room for one block, which only the kernel reads.
        base: The kernel's operand that it starts as, or -1.
    """

    def __init__(self, fused: FusedQuery, number: int, word: int, given_sparse: bool) -> None:
        query, member = fused.members[number], fused.form.members[number]
        self.query, self.word, self.given_sparse = query, word, given_sparse
        self.name, self.fill, self.format = query.name, query.fill, query.format
        self.dtype = self.fill.dtype
        self.shape = tuple(index.extent for index in query.indices)
        self.levels = tuple(Level(self.shape[dimension]) for dimension in self.format.order)
        self.is_kept = member.is_kept
        self.base = -1 if query.form.base is None else member.operands[query.form.base]
        self.size = math.prod(self.shape)
        if not member.is_kept:
            self.size = self.size // query.loops[0].extent * fused.block
        self.reduces_outermost = 0 not in query.form.result.loops
        self.allocate = filled(self.fill) if self.reduces_outermost else np.empty

    def stored(self, values: Array) -> Storage:
        return Storage(self.shape, self.format, self.levels, values, self.fill, self.given_sparse)


class FusedLaunch(Launch):
    """`given_sparse` has the names of the results that come from sparse data."""

    def __init__(self, query: FusedQuery, threads: int, given_sparse: set[str]) -> None:
        super().__init__(query, threads, bool(given_sparse))
        self.template[self.word("block")] = query.block
        self.results = [
            MemberResult(query, number, self.word(f"result{number}.values"), x.name in given_sparse)
            for number, x in enumerate(query.members)
        ]
        self.updates = [result for result in self.results if result.base >= 0]
        partial_entries = sum(x.size for x in self.results if x.reduces_outermost and x.shape)
        if partial_entries * self.threads * costs.PARTIAL_ENTRY > query.cost:
            self.threads = 1
        self.slices = slices.slice_count(query, self.threads)
        self.is_direct = self.slices == 1 and not self.long
        self.takes_turns = partial_entries > 0
        """Whether each slice must go to a fixed thread, so that partial results keep their bits."""
        self.nbytes = sum(x.size * self._parts(x) * x.dtype.itemsize for x in self.results)

    def _parts(self, result: MemberResult) -> int:
        """How many copies of its buffer a result needs: one a slice, one a thread, or just one."""
        if not result.shape:
            return self.slices
        return self.threads if result.reduces_outermost or not result.is_kept else 1

    def run_all(self, tensors: list[Storage], budget: Budget, are_dead: bool) -> dict[str, Storage]:
        """The results that are kept, by name. The bases `are_dead` as in `UpdateLaunch.run`."""
        taken = [x for x in self.updates if are_dead and is_unshared(tensors, x.base)]
        head, words, operands = self.bind(tensors, budget)
        budget.require(self.nbytes - sum([x.size * x.dtype.itemsize for x in taken]), self.what)
        arrays = []
        for result in self.results:
            if result.base < 0:
                count = result.size * self._parts(result)
                values = aligned.allocated(count, result.dtype, result.allocate)
            else:
                values = operands[result.base].values
                values = values if result in taken else aligned.flat_copy(values)
            arrays.append(values)
            words[result.word] = address(values)
        if self.is_direct:
            self.call(head, words, self.layout)
        else:
            arrays = self._run_slices(head, words, operands, arrays)
        pairs = zip(self.results, arrays, strict=True)
        return {x.name: x.stored(values) for x, values in pairs if x.is_kept}

    def _run_slices(
        self, head: bytes, words: list[int], operands: list[Storage], arrays: list[Array]
    ) -> list[Array]:
        buffers = list(zip(self.results, arrays, strict=True))
        by_slice, by_thread = {}, {}
        for result, values in buffers:
            first, parts = address(values), self._parts(result)
            places = [first + part * result.size * values.itemsize for part in range(parts)]
            if result.reduces_outermost:
                by_slice[result.word] = [places[number % parts] for number in range(self.slices)]
            elif parts > 1:
                by_thread[result.word] = places
        frame, cuts = (head, words, (operands, buffers)), self.cuts(self.slices, operands)
        tasks = self.threads if self.takes_turns else 0
        self.run_slices(frame, cuts, self.layout, by_slice, tasks, by_thread=by_thread)
        return [
            combine_partials(x.query, values, self._parts(x)) if x.reduces_outermost else values
            for x, values in buffers
        ]
