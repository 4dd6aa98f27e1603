"""Runs a kernel over a sparse tensor's values, for their aggregate or a result with its levels."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import DENSE, dense_format
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import fold_partials
from galley_mlir.runtime.launch import slices
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.frames import NO_LEVEL, address, address_word
from galley_mlir.runtime.launch.updates import is_unshared
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.assemble import assemble, entries
from galley_mlir.storage.levels import Level, with_index_dtype
from galley_mlir.storage.selection.descent import with_only
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs


class ValuesLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        loops = (Index("entry", sys.maxsize),)
        sources = tuple(x._replace(layout=dense_format(1)) for x in query.sources)
        flat = replace(query, loops=loops, form=query.kernel, sources=sources, worst_cost=0.0)
        super().__init__(
            replace(flat, indices=loops if query.indices else ()), threads, given_sparse
        )
        self.slices = slices.slice_count(self.query, self.threads)
        self.query, self.result_word = query, self.word("result.values")
        self.shape, self.format = tuple(index.extent for index in query.indices), query.format

    def run(self, tensors: list[Storage], budget: Budget, is_dead: bool = False) -> Storage:
        base = self.query.kernel.base or 0
        takes_over = is_dead and is_unshared(tensors, base)
        op = self.query.form.op
        if op is not None:
            totals = np.full(self.slices, self.fill)
            self._call(tensors, totals, totals.itemsize)
            if self.slices > 1:
                totals = np.array([fold_partials(op, list(totals), totals.dtype)])
            return Storage((), self.format, (), totals, self.fill, self.given_sparse)

        result = _with_levels_of(tensors[base], self, budget, takes_over)
        result.may_store_fills = len(tensors) > 1 or tensors[0].may_store_fills
        self._call(tensors, result.values, 0)
        return result

    def _call(self, operands: list[Storage], result: Array, bytes_a_slice: int) -> None:
        head = b"".join([address_word(x.values) + NO_LEVEL for x in operands]) + self.constants
        words, first, count = self.template.copy(), address(result), operands[0].stored
        words[self.result_word], words[self.stop_word] = first, count
        if self.slices == 1:
            self.call(head, words, self.layout)
            return
        cuts = slices.even_cuts(count, self.slices)
        places = [first + number * bytes_a_slice for number in range(self.slices)]
        frame = (head, words, (operands, result))
        self.run_slices(frame, cuts, self.layout, {self.result_word: places})


class AlignedLaunch(Launch):
    """A kernel that writes at its leading operand's positions, and counts the fills among those."""

    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        super().__init__(replace(query, form=query.kernel), threads, given_sparse)
        self.slices = slices.slice_count(self.query, self.threads)
        self.query, self.format = query, query.format
        self.leader, self.result_word = query.kernel.pattern or 0, self.word("result.values")

    def run(self, tensors: list[Storage], budget: Budget, is_dead: bool = False) -> Storage:
        takes_over = is_dead and not budget.limit and is_unshared(tensors, self.leader)
        head, words, operands = self.bind(tensors, budget)
        result = _with_levels_of(operands[self.leader], self, budget, takes_over)
        words[self.result_word] = address(result.values)
        if self.slices == 1 and not self.long:
            fills = [self.call(head, words, self.layout)]
        else:
            fills = []

            def note(number: int, count: int) -> bool:
                fills.append(count)
                return True

            frame, cuts = (head, words, (operands, result)), self.cuts(self.slices, operands)
            self.run_slices(frame, cuts, self.layout, after=note)
        result.nnz = result.stored - sum(fills)
        if not any(fills) or (4 * sum(fills) <= result.stored and not self._may_hide(operands)):
            result.may_store_fills = any(fills)
            return result
        if not takes_over:  # a refusal has the query run again, for which it needs its base
            thinning = result.stored + result.nnz * (16 + self.fill.itemsize)
            budget.require(result.nbytes + thinning, self.what)
        return without_fills(result)

    def _may_hide(self, operands: list[Storage]) -> bool:
        """Whether a fill may stand for an unstored entry, and so has to annihilate NaN later.

        Kernels take every entry of a sparse level for a value. A few other fills may stay, so that
        the result keeps its leader's levels.
        """
        return any(x.format.is_dense and x.given_sparse and not x.values.all() for x in operands)


def without_fills(result: Storage) -> Storage:
    """A sparse result with only the entries that differ from its fill."""
    shape, format, fill = result.shape, result.format, result.fill
    if result.nnz == result.stored:
        return result
    if format.levels[:-1].count(DENSE) < len(shape) - 1:
        coords, values = entries(result, drop_fill=True)
        thinned = assemble(shape, format, coords, values, fill, is_sorted=True)
    else:
        (kept,) = differs(result.values, fill).nonzero()
        levels = [*result.levels[:-1], with_only(result.levels[-1], kept, result.stored)]
        tree, values = with_index_dtype(levels, result.index_dtype), result.values.take(kept)
        thinned = Storage(shape, format, tree, values, fill, result.given_sparse)
    thinned.computed, thinned.counts_as_sparse = True, result.counts_as_sparse
    return thinned


def _with_levels_of(operand: Storage, launch: Launch, budget: Budget, takes_over: bool) -> Storage:
    """The launch's result, with the operand's levels and room for as many values.

    If the operand is the kernel's base, the result starts as its values: see `UpdateLaunch.run`.
    """
    # The caller may go on to change the index arrays of a raw input.
    levels, is_borrowed = operand.levels, not (operand.persistent or operand.computed)
    copied = operand.nbytes - operand.values.nbytes if is_borrowed else 0
    budget.require(
        (0 if takes_over else operand.stored) * launch.fill.itemsize + copied, launch.what
    )
    if is_borrowed:
        levels = tuple(
            Level(size) if at is None else Level(size, at.copy(), coordinates.copy())
            for size, at, coordinates in levels
        )
    if launch.query.kernel.base is None:
        values = np.empty(operand.stored, launch.fill.dtype)
    else:
        values = operand.values if takes_over else operand.values.copy()
    result = Storage(launch.shape, launch.format, levels, values, launch.fill, launch.given_sparse)
    result.computed = True
    result.inherit_levels(operand)
    return result
