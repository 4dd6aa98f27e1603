"""Runs a kernel whose result is sparse, into buffers that are sized once.

A kernel counts the entries that its buffer cannot hold. So the first run goes into a buffer of the
estimator's bound, whose untouched pages cost nothing, or of the size that the last call needed.
If that is too short, the run was a counting pass, and a second one has the exact size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from galley_mlir.ir.formats import HASH
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime import slices, workspaces
from galley_mlir.runtime.frames import address
from galley_mlir.runtime.launch import TILES, Launch
from galley_mlir.runtime.memory import UNCHECKED_BYTES, Budget
from galley_mlir.storage.assemble import assemble
from galley_mlir.storage.levels import INT32_MAX, Level, build_tree, walk_tree
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_MOST_RESERVED_BYTES = 2**31
_SLACK = 1024
_HASH_GROWTH = 8
_FAILED = -1
_ASSEMBLY_BYTES = 40
"""The temporary bytes an entry takes while its coordinates are sorted or made into levels."""


class SparseLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, hollow: bool) -> None:
        super().__init__(query, threads, hollow)
        result = query.form.result
        self.index_dtype = workspaces.integer(result.index_width)
        self.level_sizes = [self.extents[loop] for loop in result.loops]
        self.row_count = math.prod(self.level_sizes[: result.rows])
        self.rows_per_coordinate = self.row_count // self.extents[0]
        self.dense_levels = tuple(map(Level, self.level_sizes[: result.rows]))
        columns = range(result.rows, result.listed)
        self.block_levels = tuple(map(Level, self.level_sizes[result.listed :]))
        self.block = math.prod(self.level_sizes[result.listed :])
        self.overwrites = TILES in self.slots and len(self.block_levels) == 1
        values = next(x for x in (TILES, "result.entries", "result.values") if x in self.slots)
        self.buffer_words = [self.word(values)]
        self.buffer_words += [self.word(f"result.coordinates{level}") for level in columns]
        self.dtypes = [result.dtype, *[self.index_dtype] * len(columns)]
        self.is_hash = HASH in result.levels
        self.is_final = len(columns) == 1 and not self.is_hash
        self.entry_bytes = sum(dtype.itemsize for dtype in self.dtypes)
        self.entry_bytes += (self.block - 1) * result.dtype.itemsize
        self.peak_entry_bytes = self.entry_bytes + (0 if self.is_final else _ASSEMBLY_BYTES)
        self.first_word, self.limit_word = self.word("result.first"), self.word("result.limit")
        self.positions_word = self.word("result.positions")
        self.row_words = self.word("result.first_row"), self.word("result.row_limit")
        self.template[self.row_words[1]] = self.row_count

        self.threads = self.threads if result.ordered else 1
        self.slices = slices.slice_count(query, self.threads) if result.ordered else 1
        self.is_direct = self.slices == 1 and not self.long
        # Blocks must start as the fill, which unless it is zero touches every page.
        entries = query.likely_entries if self.block_levels and self.fill else query.entries
        bound = int(min(entries / self.block + 1, _MOST_RESERVED_BYTES // self.entry_bytes))
        self.last_counts: list[int] = []
        self.capacities = [bound] * (self.slices if self.threads > 1 else 1)
        self.hash_entries = int(
            min(query.entries, query.cost / 16, 2**20 if not result.ordered else 2**10)
        )
        self.layout = workspaces.workspace_layout(query, self.slots, self.fill, self.hash_entries)

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        head, words, operands = self.bind(tensors, budget)
        capacities, layout = self.capacities, self.layout
        while True:
            fixed = layout.nbytes * self.threads + self.row_count * self.index_dtype.itemsize
            total = sum(capacities)
            room = math.inf
            if (
                budget.tallies
                or fixed + total * self.peak_entry_bytes > UNCHECKED_BYTES
                or self.long
            ):
                budget.require(fixed, f"A workspace for {self.query.name}")
                room = (budget.room() - fixed) // self.peak_entry_bytes
                if total > room:
                    capacities = [int(each * room // total) for each in capacities]
                    total = sum(capacities)
            if total > INT32_MAX and self.index_dtype.itemsize == 4:
                capacities = [each * INT32_MAX // total for each in capacities]
                total = sum(capacities)
            buffers = [np.empty(total, dtype) for dtype in self.dtypes]
            if self.block_levels:
                shape, fill = (total + 1, self.block), self.fill
                buffers[0] = (
                    np.empty(shape, fill.dtype)
                    if self.overwrites
                    else workspaces.filled(shape, fill)
                )
                words[self.word("result.spare")] = total
            positions = np.empty(self.row_count + 1, self.index_dtype)
            for word, buffer in zip(self.buffer_words, buffers, strict=True):
                words[word] = address(buffer)
            words[self.positions_word] = address(positions)
            if self.is_hash:
                words[self.word("workspace.shift")] = layout.shift

            if self.is_direct:
                words[self.limit_word] = total
                counts, cuts = [self.call(head, words, layout)], []
            else:
                cuts = self.cuts(self.slices, operands)
                frame = (head, words, (operands, buffers, positions))
                counts = self._run_slices(frame, cuts, layout, capacities, room)
            if _FAILED in counts:
                layout = self._grow_hash(layout)
                continue
            count = sum(counts)
            if count > room or (count > total and count * self.peak_entry_bytes > budget.room()):
                size = f"at least {describe_bytes(count * self.peak_entry_bytes + fixed)}"
                raise budget.refusal(self.what, size, budget.room())
            if count > INT32_MAX and self.index_dtype.itemsize == 4:
                del buffers
                return self._widened().run(tensors, budget)
            if counts == capacities or all(map(int.__le__, counts, capacities)):
                break
            capacities = counts
            buffers.clear()

        if counts != self.last_counts:
            is_steady = len(counts) == 1 and abs(count - sum(self.last_counts)) < count // 8
            eighths = 10 if is_steady else 16
            self.capacities = [max(x, count // len(counts)) * eighths // 8 + _SLACK for x in counts]
            self.last_counts = counts
        else:
            self.capacities = counts
        if count != len(buffers[0]):
            if len(counts) > 1:
                self._close_gaps(buffers, positions, cuts, counts, capacities)
            # Shrinking a buffer that is nearly full would only keep `malloc` from reusing it.
            if count > 0.7 * total and not budget.tallies:
                buffers = [buffer[:count] for buffer in buffers]
            for buffer in buffers if len(buffers[0]) != count else ():
                buffer.resize((count, *buffer.shape[1:]), refcheck=False)
        if budget.tallies:
            budget.require(fixed + count * self.peak_entry_bytes, self.what)
        storage = self._storage(positions, buffers, count)
        storage.computed = True
        return storage

    def _run_slices(
        self,
        frame: tuple[bytes, list[int], object],
        cuts: list[int],
        layout: workspaces.Layout,
        capacities: list[int],
        room: float,
    ) -> list[int]:
        """Threads write each slice to a region of its own. One thread appends them all to one."""
        starts = [0, *itertools.accumulate(capacities)]
        counts = [0] * len(capacities)
        queue = iter(range(self.slices))
        has_regions = len(capacities) > 1

        def shares(worker: int) -> Iterable[int]:
            return queue

        def aim(worker: int, number: int, words: list[int]) -> None:
            region = number if has_regions else 0
            words[self.first_word] = starts[region] + counts[region]
            words[self.limit_word] = starts[region + 1]
            for word, cut in zip(self.row_words, cuts[number : number + 2], strict=True):
                words[word] = cut * self.rows_per_coordinate

        def note(number: int, end: int) -> bool:
            region = number if has_regions else 0
            counts[region] = _FAILED if end == _FAILED else end - starts[region]
            return end != _FAILED and (end <= starts[region + 1] or sum(counts) <= room)

        self.call_slices(frame, cuts, layout, shares, aim, note)
        return counts

    def _close_gaps(
        self,
        buffers: list[Array],
        positions: Array,
        cuts: list[int],
        counts: list[int],
        capacities: list[int],
    ) -> None:
        source = target = 0
        for number, (count, capacity) in enumerate(zip(counts, capacities, strict=True)):
            if source != target:
                for buffer in buffers:
                    buffer[target : target + count] = buffer[source : source + count]
                if self.dense_levels:
                    rows = [cut * self.rows_per_coordinate for cut in cuts[number : number + 2]]
                    positions[rows[0] : rows[1]] -= source - target
            source, target = source + capacity, target + count

    def _grow_hash(self, layout: workspaces.Layout) -> workspaces.Layout:
        entries = 2 ** (63 - layout.shift) * _HASH_GROWTH
        self.layout = workspaces.workspace_layout(self.query, self.slots, self.fill, entries)
        return self.layout

    def _widened(self) -> SparseLaunch:
        form = self.query.form
        wide = replace(form, result=replace(form.result, index_width=64))
        return SparseLaunch(replace(self.query, form=wide), self.threads, self.hollow)

    def _storage(self, positions: Array, buffers: list[Array], count: int) -> Storage:
        positions[-1] = count
        if not self.dense_levels:
            positions[0] = 0
        values, *columns = buffers
        levels = (
            *self.dense_levels,
            Level(self.level_sizes[len(self.dense_levels)], positions, columns[0]),
        )
        if self.block_levels:
            return self._with_blocks(levels, columns, values)
        if self.is_final:
            storage = Storage(self.shape, self.format, levels, values, self.fill, self.hollow)
        else:
            columns = walk_tree(levels, values) + columns[1:]
            coords = [columns[self.format.order.index(d)] for d in range(len(columns))]
            is_sorted = not self.is_hash
            storage = assemble(
                self.shape,
                self.format,
                coords,
                values,
                self.fill,
                is_sorted=is_sorted,
                hollow=self.hollow,
            )
        storage.nnz = count
        return storage

    def _with_blocks(
        self, levels: tuple[Level, ...], columns: list[Array], blocks: Array
    ) -> Storage:
        if not self.is_final:
            listed, leaves = self.query.form.result.listed, columns[0]
            kinds, columns = self.format.levels[:listed], walk_tree(levels, leaves) + columns[1:]
            levels, _ = build_tree(kinds, self.level_sizes[:listed], columns, leaves, 0)
        levels += self.block_levels
        return Storage(self.shape, self.format, levels, blocks.reshape(-1), self.fill, self.hollow)
