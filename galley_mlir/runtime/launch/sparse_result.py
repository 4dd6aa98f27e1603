"""Runs a kernel whose result is sparse, into buffers that are sized once.

A kernel counts the entries that its buffer cannot hold. So the first run goes into a buffer of the
estimator's bound, whose untouched pages cost nothing, or of the size that the last call needed.
If that is too short, the run was a counting pass, and a second one has the exact size.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch import costs, slices, workspaces
from galley_mlir.runtime.launch.base import TILES, Launch
from galley_mlir.runtime.launch.entry_buffers import EntryBuffers
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.memory import UNCHECKED_BYTES, Budget
from galley_mlir.storage.levels import INT32_MAX
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_MOST_RESERVED_BYTES = 2**31
_SLACK = 1024
_HASH_GROWTH = 8
_FAILED = -1


class SparseLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        super().__init__(query, threads, given_sparse)
        self.entries = entries = EntryBuffers(query, self.fill, overwrites_rows=TILES in self.slots)
        self.is_narrow = entries.index_dtype.itemsize == 4
        self.rows_per_coordinate = entries.rows // self.extents[0]
        values = next(x for x in (TILES, "result.entries", "result.values") if x in self.slots)
        buffers = (values, *(f"result.coordinates{k}" for k in entries.listed))
        self.positions_word = self.word("result.positions")
        self.buffer_words = list(map(self.word, buffers))
        self.first_word, self.limit_word = self.word("result.first"), self.word("result.limit")
        self.spare_word, self.shift_word = self.word("result.spare"), self.word("workspace.shift")
        self.room_word = self.word("workspace.room")
        self.row_words = self.word("result.first_row"), self.word("result.row_limit")
        self.template[self.row_words[1]] = entries.rows

        is_ordered = query.form.result.ordered > 0
        merging = max(costs.LEAST_SHARED, query.likely_entries * costs.MERGED_ENTRY)
        self.shares = self.threads if query.cost > merging and not is_ordered else 1
        self.threads = self.threads if is_ordered else 1
        self.slices = slices.slice_count(query, self.threads) if is_ordered else 1
        self.is_direct = self.slices == 1 and not self.long
        regions = self.slices if self.threads > 1 else 1
        bound = query.likely_entries / regions if entries.touches_every_page else query.entries
        if query.form.sweep and bound * entries.entry_bytes > _MOST_RESERVED_BYTES:
            bound = min(bound, query.worst_cost)  # a scan counts its runs far faster than it writes
        bound = min(bound / entries.block + 1, _MOST_RESERVED_BYTES // entries.entry_bytes)
        self.capacities = [int(bound)] * regions
        is_full = query.form.sweep is not None and query.form.sweep.is_full
        self.least_bytes = query.entries * entries.entry_bytes if is_full else 0
        """The size of a sweep that fills every fiber, which a kernel could take hours to count."""
        self.last_counts: list[int] = []
        self.most_counted = 0
        self.span: tuple[int, int] | None = None
        hashed = min(query.entries, query.cost / 16, 2**10 if is_ordered else 2**20)
        self.layout = workspaces.workspace_layout(query, self.slots, int(hashed))

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        if self.least_bytes:
            budget.require(self.least_bytes, self.what)
        head, words, operands = self.bind(tensors, budget)
        entries, capacities, layout = self.entries, self.capacities, self.layout
        while True:
            fixed = layout.nbytes * self.threads + entries.positions_bytes
            total, room = sum(capacities), math.inf
            is_large = fixed + total * entries.peak_entry_bytes > UNCHECKED_BYTES
            if is_large or budget.tallies or self.long:
                capacities, room = self._within_room(capacities, fixed, budget)
                total = sum(capacities)
            buffers = entries.allocate(total)
            positions = np.empty(entries.rows + 1, entries.index_dtype)
            words[self.positions_word] = address(positions)
            for number, word in enumerate(self.buffer_words):
                words[word] = address(buffers[number])
            words[self.limit_word] = words[self.spare_word] = total
            words[self.shift_word], words[self.room_word] = layout.shift, layout.room
            if self.is_direct:
                counts, cuts = [self.call(head, words, layout)], []
            else:
                cuts = list(self.span or self.cuts(self.slices, operands))
                frame = (head, words, (operands, buffers, positions))
                counts = self._run_slices(frame, cuts, layout, capacities, room)
            if budget.limit:
                workspaces.drop_if_large(layout, budget.limit)
            if _FAILED in counts:
                layout = self._grow_workspace(layout)
                continue
            count = sum(counts)
            needed = count * entries.peak_entry_bytes
            if count > room or (count > total and needed > budget.room()):
                size = f"at least {describe_bytes(needed + fixed)}"
                raise budget.refusal(self.what, size, budget.room())
            if count > INT32_MAX and self.is_narrow:
                buffers.clear()
                return self._widened().run(tensors, budget)
            if counts == capacities or all(map(int.__le__, counts, capacities)):
                break
            capacities = counts
            buffers.clear()

        self.capacities = counts if counts == self.last_counts else self._with_headroom(counts)
        if self.query.form.hints.sifted and len(counts) == 1:
            # Changes swell and shrink from pass to pass, so the last count says little.
            self.most_counted = max(self.most_counted, count)
            self.capacities = [max(self.capacities[0], self.most_counted)]
        self.last_counts = counts
        if len(counts) > 1:
            self._close_gaps(buffers, positions, cuts, counts, capacities)
        if count < total or budget.tallies or entries.block_levels:
            entries.trim(buffers, count, exactly=budget.tallies)
        if budget.tallies:
            budget.require(fixed + needed, self.what)
        return entries.storage(positions, buffers, self.given_sparse)

    def run_shares(self, tensors: list[Storage], budget: Budget) -> list[Storage]:
        """Give each thread a share of the outermost loop, a reduction, and return their results."""
        operands = self.laid_out(tensors, budget)
        cuts, crew = self.cuts(self.shares, operands), slices.Crew()
        results: dict[int, Storage] = {}

        def work(worker: int) -> None:
            share = self.with_constants(self.query.constants)
            share.converts, share.template = [], self.template.copy()
            share.span = cuts[worker], cuts[worker + 1]
            share.template[self.start_word], share.template[self.stop_word] = share.span
            results[worker] = share.run(operands, budget)
            self.layout, self.capacities = share.layout, share.capacities

        crew.run(crew.enclosing(work), self.shares, long=self.long)
        return [results[worker] for worker in range(self.shares)]

    def _within_room(
        self, capacities: list[int], fixed: int, budget: Budget
    ) -> tuple[list[int], float]:
        """Capacities that memory and the index type allow, and how many entries memory does."""
        budget.require(fixed, f"A workspace for {self.query.name}")
        total, room = sum(capacities), (budget.room() - fixed) // self.entries.peak_entry_bytes
        most = min(room, INT32_MAX) if self.is_narrow else room
        if total > room and budget.limit and not self.last_counts:
            # Count first, and do not fill all that the limit allows only to find it too little.
            return [0] * len(capacities), room
        if total > max(most, 0):
            capacities = [int(capacity * most // total) for capacity in capacities]
        return capacities, room

    def _with_headroom(self, counts: list[int]) -> list[int]:
        """The capacities for the next call, after one whose counts differ from the last one's."""
        count = sum(counts)
        is_steady = len(counts) == 1 and abs(count - sum(self.last_counts)) < count // 8
        eighths = 10 if is_steady else 16
        return [max(x, count // len(counts)) * eighths // 8 + _SLACK for x in counts]

    def _run_slices(
        self,
        frame: tuple[bytes, list[int], object],
        cuts: list[int],
        layout: workspaces.Layout,
        capacities: list[int],
        room: float,
    ) -> list[int]:
        """Run the slices, and count each region's entries. Threads have a region a slice."""
        starts = [0, *itertools.accumulate(capacities)]
        counts = [0] * len(capacities)
        has_regions, last = len(capacities) > 1, len(cuts) - 2
        firsts = starts[:-1] if has_regions else [0] * (last + 1)
        rows = [cut * self.rows_per_coordinate for cut in cuts]
        by_slice = {
            self.first_word: firsts,
            self.limit_word: starts[1:] if has_regions else capacities * (last + 1),
            self.row_words[0]: rows[:-1],
            self.row_words[1]: rows[1:],
        }

        def note(number: int, end: int) -> bool:
            region = number if has_regions else 0
            counts[region] = _FAILED if end == _FAILED else end - starts[region]
            if not has_regions and number < last:
                firsts[number + 1] = end
            return end != _FAILED and (end <= starts[region + 1] or sum(counts) <= room)

        self.run_slices(frame, cuts, layout, by_slice, after=note)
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
                if self.entries.row_levels:
                    rows = [cut * self.rows_per_coordinate for cut in cuts[number : number + 2]]
                    positions[rows[0] : rows[1]] -= source - target
            source, target = source + capacity, target + count

    def _grow_workspace(self, layout: workspaces.Layout) -> workspaces.Layout:
        entries = 2 ** (63 - layout.shift) * _HASH_GROWTH
        self.layout = workspaces.workspace_layout(self.query, self.slots, entries)
        return self.layout

    def _widened(self) -> SparseLaunch:
        form = self.query.form
        wide = replace(form, result=replace(form.result, index_width=64))
        launch = SparseLaunch(replace(self.query, form=wide), self.threads, self.given_sparse)
        launch.converts, launch.span = self.converts, self.span
        if self.span is not None:
            launch.template[launch.start_word], launch.template[launch.stop_word] = self.span
        return launch
