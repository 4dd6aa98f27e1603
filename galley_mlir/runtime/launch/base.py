"""A physical query bound to its compiled kernel: what every way of writing a result shares."""

from __future__ import annotations

import ctypes
import struct
import weakref
from array import array
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import Any, Self

from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import MOST_NARROW_TERMS
from galley_mlir.runtime.jit.compiler import kernel_for
from galley_mlir.runtime.launch import costs, slices, workers, workspaces
from galley_mlir.runtime.launch.frames import address, constant_words, operand_words
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.levels import with_index_dtype
from galley_mlir.storage.storage import Storage

TILES = "result.tiles"
"""The slot of a result whose last level is written whole, wherever the loops reach it."""

FLUSH_PERIOD = "flush.period"
"""The slot of a kernel that empties its tiles into second totals, after this many terms."""

_NEVER_CANCELLED = ctypes.c_uint8(0)
_NO_COLUMNS: workers.Columns = MappingProxyType({})
_UNUSED = -1
"""The word of a slot that the kernel does not read: a spare one at the frame's end."""


@cache
def table_of(slot: str) -> tuple[int, int]:
    """The operand and the level that a slot such as `operand0.level1.hash` is for."""
    operand, level, _ = slot.split(".")
    return int(operand.removeprefix("operand")), int(level.removeprefix("level"))


class Launch:
    """A kernel's address, with its frame filled in except for the addresses of buffers.

    `run` takes the tensors of `query.sources`, in order. Several threads may call it at once.
    """

    slices: int
    shares = 1
    """How many threads each compute a partial result of their own. See `SparseLaunch`."""
    _last_cuts: tuple[weakref.ref[Storage] | None, list[int]] = (None, [])

    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        self.query = query
        self.given_sparse = given_sparse
        self.what = tensor_called(query.name)
        form = query.form
        kernel = kernel_for(form)
        self.function, self.address = kernel.function, kernel.address
        self.slots = kernel.slots
        self.lacks_flush = form.hints.flush and FLUSH_PERIOD not in kernel.slots
        """Whether the passes could not keep a long sum's tile in registers, so that it drifts."""
        self.shape = tuple(index.extent for index in query.indices)
        self.format = query.format
        self.extents = [index.extent for index in query.loops]
        self.fill = query.fill
        self.constants = constant_words(query.constants)
        self.pack = struct.Struct(f"{len(kernel.slots) + 1}q").pack
        self.converts = [n for n, source in enumerate(query.sources) if source.converted]
        self.tables = [
            slot for slot in kernel.slots if slot.endswith((".bytemap", ".hash", ".count"))
        ]

        self.template = [0] * (len(kernel.slots) + 1)
        for loop, extent in enumerate(self.extents):
            self.template[self.word(f"extent{loop}")] = extent
        self.start_word, self.stop_word = self.word("slice.start"), self.word("slice.stop")
        self.template[self.stop_word] = self.extents[0]
        self.template[self.word("cancelled")] = ctypes.addressof(_NEVER_CANCELLED)
        self.template[self.word(FLUSH_PERIOD)] = MOST_NARROW_TERMS

        self.threads = slices.thread_count(query, threads) if form.tuned else 1
        may_be_long = form.tuned and max(query.cost, query.worst_cost) > costs.LONG
        self.long = may_be_long or form.hints.long
        self.layout = workspaces.workspace_layout(query, self.slots, 0)

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        raise NotImplementedError

    def with_constants(self, constants: tuple[Scalar, ...]) -> Self:
        """The same call with other constants, none of which may be a fill."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.query = replace(self.query, constants=constants)
        twin.constants = constant_words(constants)
        return twin

    def word(self, slot: str) -> int:
        """The place in the frame of a slot that the kernel names."""
        return self.slots.index(slot) if slot in self.slots else _UNUSED

    def bind(self, tensors: list[Storage], budget: Budget) -> tuple[bytes, list[int], list[Any]]:
        """The frame's fixed part, its other words, and the operands, which must be kept alive."""
        if self.converts:
            tensors = self.laid_out(tensors, budget)
        head = b""
        for tensor in tensors:
            head += tensor.words or operand_words(tensor)
        words = self.template.copy()
        for slot in self.tables:
            number, level = table_of(slot)
            words[self.word(slot)], shift = self.table_words(slot, tensors[number], budget)
            if shift:
                words[self.word(f"operand{number}.level{level}.shift")] = shift
        return head + self.constants, words, tensors

    def laid_out(self, tensors: list[Storage], budget: Budget) -> list[Storage]:
        """The operands in the layouts that the kernel reads."""
        tensors = tensors.copy()
        for number in self.converts:
            tensors[number] = self.converted(number, tensors[number], budget)
        return tensors

    def converted(self, number: int, tensor: Storage, budget: Budget) -> Storage:
        name, layout, _ = self.query.sources[number]
        if budget.tallies and not tensor.has_layout(layout):
            budget.require(tensor.layout_bytes(layout), f"Another layout of {name}")
            laid_out = budget.hold(
                tensor.converted(layout) if budget.limit else tensor.layout(layout)
            )
        else:
            laid_out = tensor.layout(layout)
        width = self.query.form.operands[number].index_width
        if laid_out.index_dtype.itemsize * 8 != width and not layout.is_dense:
            levels = with_index_dtype(laid_out.levels, workspaces.integer(width))
            return Storage(
                tensor.shape, layout, levels, laid_out.values, tensor.fill, tensor.given_sparse
            )
        return laid_out

    def table_words(self, slot: str, tensor: Storage, budget: Budget) -> tuple[int, int]:
        """The word for one of the slots in `tables`, and a hash's shift or else zero."""
        (number, level), kind = table_of(slot), slot.rpartition(".")[2]
        if kind == "count":
            return len(tensor.levels[level].coordinates), 0
        if budget.tallies:
            size, positions, coordinates = tensor.levels[level]
            needed = 64 * len(coordinates) + (
                size * len(positions) // 4 if kind == "bytemap" else 0
            )
            budget.require(needed, f"A lookup table for {self.query.sources[number].name}")
        if kind == "bytemap":
            return address(tensor.bytemap_table(level)), 0
        table, shift = tensor.hash_table(level)
        return address(table), shift

    def with_workspace(self, layout: workspaces.Layout, words: list[int]) -> workspaces.Workspace:
        workspace = workspaces.take(layout)
        for word, pointer in zip(layout.words, workspace.addresses, strict=True):
            words[word] = pointer
        return workspace

    def call(self, head: bytes, words: list[int], layout: workspaces.Layout) -> int:
        """Run the whole kernel on this thread."""
        if not layout.needs:
            return self.function(head + self.pack(*words))
        workspace = self.with_workspace(layout, words)
        returned = self.function(head + self.pack(*words))
        workspaces.give_back(layout, workspace)
        return returned

    def run_slices(
        self,
        frame: tuple[bytes, list[int], Any],
        cuts: Sequence[int],
        layout: workspaces.Layout,
        by_slice: workers.Columns = _NO_COLUMNS,
        tasks: int = 0,
        after: Callable[[int, int], bool] | None = None,
        by_thread: workers.Columns = _NO_COLUMNS,
    ) -> None:
        """Run the kernel between each two cuts, with the words that vary by slice or by thread.

        With `tasks`, slices that lie so far apart run in order on one thread. `after(slice,
        returned)` may say that no more need run, and on one thread it precedes the next slice.
        """
        columns = {self.start_word: cuts[:-1], self.stop_word: cuts[1:], **by_slice}
        count = len(cuts) - 1
        if self.long or self.threads == 1 or not workers.are_waiting(self.threads):
            return self._run_from_python(frame, layout, columns, by_thread, tasks or count, after)
        taken = [workspaces.take(layout) for _ in range(self.threads)] if layout.needs else []
        if taken:
            addresses = zip(*[workspace.addresses for workspace in taken], strict=True)
            by_thread = {**by_thread, **dict(zip(layout.words, addresses, strict=True))}
        head, returned = frame[0], array("q", bytes(8 * count))
        counts, returns = (self.threads, tasks or count, count), returned.buffer_info()[0]
        words = len(head) // 8, len(self.template)
        start, end = workers.job(self.address, words, counts, columns, by_thread, returns)
        workers.sharer()(start + head + self.pack(*frame[1]) + end)
        for workspace in taken:
            workspaces.give_back(layout, workspace)
        if after is not None:
            for number, value in enumerate(returned):
                after(number, value)

    def _run_from_python(
        self,
        frame: tuple[bytes, list[int], Any],
        layout: workspaces.Layout,
        by_slice: workers.Columns,
        by_thread: workers.Columns,
        tasks: int,
        after: Callable[[int, int], bool] | None,
    ) -> None:
        """The same slices with Python between them, which shows progress and takes interrupts.

        Threads hold `frame`, so all that it keeps alive outlasts them even if the caller is
        interrupted twice.
        """
        crew, progress = slices.Crew(), PROGRESS.get()
        count, queue = len(by_slice[self.start_word]), iter(range(tasks))

        def work(worker: int) -> None:
            head, words = frame[0], frame[1].copy()
            words[self.word("cancelled")] = ctypes.addressof(crew.flag)
            workspace = self.with_workspace(layout, words)
            for word, values in by_thread.items():
                words[word] = values[worker]
            for number in crew.tasks(x for task in queue for x in range(task, count, tasks)):
                for word, values in by_slice.items():
                    words[word] = values[number]
                returned = self.function(head + self.pack(*words))
                if after is not None and not after(number, returned):
                    crew.cancel()
                if progress is not None:
                    progress.advance(1 / count)
            workspaces.give_back(layout, workspace)

        crew.run(work, self.threads, long=self.long)

    def around_frame(self, head_words: int) -> tuple[bytes, bytes]:
        """What makes a frame a `workers.job`, where the slices write apart and need no workspace.

        Any cuts then give the same result, so the last ones serve.
        """
        cuts = self._last_cuts[1] or slices.even_cuts(self.extents[0], self.slices)
        by_slice = {self.start_word: cuts[:-1], self.stop_word: cuts[1:]}
        counts = self.threads, len(cuts) - 1, len(cuts) - 1
        return workers.job(self.address, (head_words, len(self.template)), counts, by_slice, {})

    def cuts(self, count: int, operands: list[Storage]) -> list[int]:
        """Where to cut the outermost loop. The list is kept while the same tensor leads it."""
        leader = slices.leader(self.query.form.operands, operands)
        known, cuts = self._last_cuts
        is_same = known is None if leader is None else known is not None and known() is leader
        if not is_same or len(cuts) != count + 1:
            cuts = slices.cut(self.extents[0], count, leader)
            if leader is None or leader.persistent:
                self._last_cuts = None if leader is None else weakref.ref(leader), cuts
        return cuts
