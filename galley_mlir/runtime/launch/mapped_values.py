"""Runs a kernel over a sparse tensor's values, for their aggregate or a result with its levels."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import fold_partials
from galley_mlir.runtime.launch import slices
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.frames import NO_LEVEL, address, address_word
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


class ValuesLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        loops = (Index("entry", sys.maxsize),)
        source = query.sources[0]._replace(layout=dense_format(1))
        flat = replace(query, loops=loops, form=query.kernel, sources=(source,), worst_cost=0.0)
        super().__init__(
            replace(flat, indices=loops if query.indices else ()), threads, given_sparse
        )
        self.slices = slices.slice_count(self.query, self.threads)
        self.query, self.result_word = query, self.word("result.values")

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        (operand,) = tensors
        op = self.query.form.op
        if op is not None:
            totals = np.full(self.slices, self.fill)
            self._call(operand, totals, totals.itemsize)
            if self.slices > 1:
                totals = np.array([fold_partials(op, list(totals), totals.dtype)])
            return Storage((), self.format, (), totals, self.fill, self.given_sparse)

        # The caller may go on to change the index arrays of a raw input.
        levels, is_borrowed = operand.levels, not (operand.persistent or operand.computed)
        copied = operand.nbytes - operand.values.nbytes if is_borrowed else 0
        budget.require(operand.stored * self.fill.itemsize + copied, self.what)
        if is_borrowed:
            levels = tuple(
                Level(size) if at is None else Level(size, at.copy(), coordinates.copy())
                for size, at, coordinates in levels
            )
        values = np.empty(operand.stored, self.fill.dtype)
        self._call(operand, values, 0)
        result = Storage(
            operand.shape, operand.format, levels, values, self.fill, self.given_sparse
        )
        result.computed = True
        return result

    def _call(self, operand: Storage, result: Array, bytes_a_slice: int) -> None:
        head = address_word(operand.values) + NO_LEVEL + self.constants
        words, first, count = self.template.copy(), address(result), operand.stored
        words[self.result_word], words[self.stop_word] = first, count
        if self.slices == 1:
            self.call(head, words, self.layout)
            return

        def aim(worker: int, number: int, words: list[int]) -> None:
            words[self.result_word] = first + number * bytes_a_slice

        cuts = [count * part // self.slices for part in range(self.slices + 1)]
        queue, frame = iter(range(self.slices)), (head, words, (operand, result))
        self.call_slices(frame, cuts, self.layout, lambda _: queue, aim)
