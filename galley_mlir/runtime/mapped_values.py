"""Runs a kernel over a sparse tensor's values, for a result with the same levels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime import slices
from galley_mlir.runtime.frames import NO_LEVEL, address, address_word
from galley_mlir.runtime.launch import Launch
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage

_ENTRY_COST = 0.5


class ValuesLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, hollow: bool) -> None:
        loops = (Index("entry", max(int(query.likely_entries), 1)),)
        source = query.sources[0]._replace(layout=dense_format(1))
        cost = loops[0].extent * _ENTRY_COST
        flat = replace(query, indices=loops, loops=loops, form=query.kernel, sources=(source,))
        super().__init__(replace(flat, cost=cost, worst_cost=cost), threads, hollow)
        self.slices = slices.slice_count(self.query, self.threads)
        self.query, self.result_word = query, self.word("result.values")

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        (operand,) = tensors
        count, levels = operand.stored, operand.levels
        # The caller may go on to change the index arrays of a raw input.
        is_borrowed = not (operand.persistent or operand.computed)
        copied = operand.nbytes - operand.values.nbytes if is_borrowed else 0
        budget.require(count * self.fill.itemsize + copied, self.what)
        if is_borrowed:
            levels = tuple(
                Level(size) if at is None else Level(size, at.copy(), coordinates.copy())
                for size, at, coordinates in levels
            )
        values = np.empty(count, self.fill.dtype)
        head = address_word(operand.values) + NO_LEVEL + self.constants
        words = self.template.copy()
        words[self.result_word], words[self.stop_word] = address(values), count
        if self.slices == 1:
            self.call(head, words, self.layout)
        else:
            cuts = [count * part // self.slices for part in range(self.slices + 1)]
            queue, frame = iter(range(self.slices)), (head, words, (operand, values))
            self.call_slices(frame, cuts, self.layout, lambda _: queue, lambda *_: None)
        result = Storage(operand.shape, operand.format, levels, values, self.fill, self.hollow)
        result.computed = True
        return result
