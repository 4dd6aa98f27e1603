"""Keeps account of a tape's inputs, buffers and exits while it is recorded, and lays them out."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from galley_mlir.backends.mlir.replay.tape import Derive, Tape, TapeExit
from galley_mlir.backends.mlir.replay.values import Buffer, Kind, Value
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.operator import DType
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.launch import workspaces
from galley_mlir.runtime.launch.frames import DATA_OFFSET
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_mlir.runtime.tapes.player import ALIGNMENT, MOST_BYTES, Play
from galley_mlir.storage.storage import Storage
from galley_passes.tape_codes import Code


class Ledger:
    """A tape in the making. `most_entries` is the room that it has for each sparse result."""

    def __init__(self, most_entries: int) -> None:
        self.tape, self.most_entries = Assembler(), most_entries
        self.most = self.tape.once(Code.ARGUMENT, 0)
        """The word that says how many passes a loop may make."""
        self.facts: list[Conditions] = []
        self.constants: list[Storage] = []
        self._dense: dict[str, int] = {}
        self._others: dict[Hashable, tuple[str, Derive | None, list[int]]] = {}
        self._layouts: dict[bytes, tuple[workspaces.Layout, list[int]]] = {}
        self._buffers: list[Buffer] = []
        self._arrays: list[Buffer] = []
        self._exits: list[TapeExit] = []

    def given(self, name: str, kind: Kind) -> Value:
        """An input. Only those whose words are asked for are passed."""
        return Value(kind, [], source=name)

    def passed(self, value: Value) -> Value:
        """The value, with its words filled in if it is an input."""
        if value.words:
            return value
        tape, kind = self.tape, value.kind
        if value.source is None:
            raise NotRecordableError
        if not kind.format.is_dense:
            *value.words, value.count = self.derived(value, None, 2 + 2 * len(kind.shape), None)
            return value
        address = self._dense[value.source] = tape.word()
        if kind.shape:
            value.words = [address, *[tape.constant(0)] * 2 * len(kind.shape)]
        else:
            first = tape.words([0, 0])
            size = tape.constant(kind.dtype.itemsize)
            tape.setup.append((Code.COPY, tape.address(first), address, size))
            value.words = [first, first + 1]
        return value

    def derived(self, value: Value, key: Hashable, count: int, derive: Derive | None) -> list[int]:
        """So many words, which each play gets from an input. With no function, they are those of
        its arrays and its number of entries."""
        if value.source is None:
            raise NotRecordableError
        words = [self.tape.word() for _ in range(count)]
        return self._others.setdefault((value.source, key), (value.source, derive, words))[2]

    def workspace(self, layout: workspaces.Layout) -> list[int]:
        words = [self.tape.word() for _ in layout.needs]
        return self._layouts.setdefault(layout.key, (layout, words))[1]

    def buffer(self, count: int, dtype: DType) -> Buffer:
        buffer = Buffer(self.tape.word(), count, dtype, self.tape.exit, self.tape.exit)
        self._buffers.append(buffer)
        if sum(x.nbytes + ALIGNMENT for x in self._buffers) > MOST_BYTES * 0.9:
            raise NotRecordableError
        return buffer

    def scalar(self, kind: Kind) -> Value:
        first = self.tape.words([0, 0])
        return Value(kind, [first, first + 1])

    def dense(self, kind: Kind, buffer: Buffer | None = None) -> Value:
        buffer = buffer or self.buffer(math.prod(kind.shape), kind.dtype)
        words = [buffer.word, *[self.tape.constant(0)] * 2 * len(kind.shape)]
        return Value(kind, words, buffers=(buffer,))

    def listed(self, kind: Kind) -> Value:
        """A sparse tensor with room for as many entries as it has places, or `most_entries`."""
        if not kind.is_listed:
            raise NotRecordableError
        room, index = self.room_for(kind), workspaces.integer(kind.index_width)
        sizes = (room, kind.dtype), (kind.rows + 1, index), (room, index)
        values, *level = buffers = tuple(self.buffer(*size) for size in sizes)
        rows = [self.tape.constant(0)] * 2 * kind.format.levels.count(DENSE)
        return Value(
            kind, [values.word, *rows, *(x.word for x in level)], self.tape.word(), buffers
        )

    def room_for(self, kind: Kind) -> int:
        return min(math.prod(kind.shape), self.most_entries)

    def as_array(self, buffer: Buffer) -> None:
        """Have each play allocate the buffer, so that it can be handed on without a copy."""
        if buffer.array is None:
            buffer.array = len(self._arrays)
            self._arrays.append(buffer)

    def mark_exit(self, place: Any, alive: Mapping[str, Value], dropped: Iterable[str]) -> None:
        """The guards from here on leave these tensors, and have Python go on at `place`."""
        self.tape.exit = len(self._exits)
        made = [(name, x) for name, x in alive.items() if x.source is None]
        if any(x.source not in (None, name) for name, x in alive.items()):
            raise NotRecordableError
        self.keep(alive.values())
        self._exits.append(TapeExit(place, (*sorted(made, key=lambda x: id(x[1])),), (*dropped,)))

    def keep(self, values: Iterable[Value]) -> None:
        """Note that these tensors are still in use."""
        for value in values:
            for buffer in value.buffers:
                buffer.last = self.tape.exit

    def finish(self, function: Play, *, repeats: bool = False) -> Tape:
        tape = self.tape
        pointed = [*self._dense.values(), *(x.word for x in self._arrays)]
        plain = [word for _, words in self._layouts.values() for word in words]
        plain += [word for _, _, words in self._others.values() for word in words]
        first = [(Code.PEEK, word, n, DATA_OFFSET) for n, word in enumerate(pointed, 1)]
        first += [(Code.ARGUMENT, word, n, 0) for n, word in enumerate(plain, len(pointed) + 1)]
        offsets, size = self._lay_out(8 * len(tape.memory))
        tape.setup[:0] = [*first, *((Code.OFFSET, word, at, 0) for word, at in offsets.items())]
        return Tape(
            function,
            tape.finish(repeats=repeats),
            size,
            tuple(self._dense),
            tuple(self._arrays),
            tuple(layout for layout, _ in self._layouts.values()),
            tuple(other[:2] for other in self._others.values()),
            tuple(self.facts),
            tuple(self._exits),
            tuple(self.constants),
        )

    def _lay_out(self, size: int) -> tuple[dict[int, int], int]:
        """Where each buffer starts in the arena, by its word, and the arena's size. A buffer takes
        the place of the last one of its size that is dead, which is likely to be in the cache."""
        offsets: dict[int, int] = {}
        placed: list[Buffer] = []
        for buffer in (x for x in self._buffers if x.array is None):
            dead = [x for x in placed if x.last < buffer.first and x.nbytes == buffer.nbytes]
            if dead:
                placed.remove(earlier := max(dead, key=lambda x: x.last))
                offsets[buffer.word] = offsets[earlier.word]
            else:
                offsets[buffer.word] = size + -size % ALIGNMENT
                size = offsets[buffer.word] + buffer.nbytes
            placed.append(buffer)
        return offsets, size
