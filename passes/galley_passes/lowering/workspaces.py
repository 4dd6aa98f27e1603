"""Workspaces, where `write_result` gathers entries that are written out of order.

`add` combines a value into the entry at some coordinates. `drain` appends every entry to the
result, after the coordinates `outer` of the ordered levels, and leaves the workspace wiped. In a
top-k they go to `best` instead, which needs them in no order.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

from mlir import ir

from galley_passes.lowering.best_entries import LANES, BestEntries
from galley_passes.lowering.dense_candidates import BLOCK
from galley_passes.lowering.entry_list import EntryList
from galley_passes.lowering.probes import mix
from galley_passes.native.order_keys import call_order_keys
from galley_passes.support import builder as b
from galley_passes.support.bit_sets import each_bit, set_bit, take_word, words_in_use
from galley_passes.support.kernel import COMBINE, Kernel, Variable


class AnyWorkspace:
    def __init__(self, kernel: Kernel, entries: EntryList, best: BestEntries | None) -> None:
        self.kernel = kernel
        self.entries, self.best = entries, best
        self.loops = kernel.result.loops[kernel.result.ordered :]
        self.values = kernel.buffer("workspace.values", entries.element)
        self.count = Variable(kernel, 0)

    def add(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        raise NotImplementedError

    def drain(self, outer: Sequence[b.Value]) -> None:
        raise NotImplementedError

    def add_unstored(self, wanted: b.Value) -> None:
        """Give an entry to so many of a fiber's first places that have none."""
        start, fill = self.count.get(), self.kernel.fill(self.entries.element)

        def goes_on(at: b.Value) -> b.Value:
            is_short = b.compare("slt", b.subtract(self.count.get(), start), wanted)
            has_room = b.compare("eq", self.entries.failed.get(), 0)
            return reduce(b.bit_and, [is_short, has_room, b.compare("slt", at, self._size())])

        def touch(at: b.Value) -> list[b.Value]:
            self.add([at], fill)
            return [b.add(at, 1)]

        b.loop_while(goes_on, touch, [b.index(0)])

    def _update(self, position: b.Value, value: b.Value) -> None:
        total = b.load(self.values, position)
        if self.kernel.find_function(COMBINE) is not None:
            (value,) = b.call(COMBINE, [total, value], [value.type])
        b.store(value, self.values, position)

    def _size(self) -> b.Value:
        return reduce(b.multiply, [self.kernel.extent(loop) for loop in self.loops])

    def _move(self, outer: Sequence[b.Value], key: b.Value, flags: b.Value | None = None) -> None:
        """Append a dense workspace's entry to the result, and wipe its value and any flag."""
        value = b.load(self.values, key)
        b.store(self.kernel.fill(value.type), self.values, key)
        if flags is not None:
            b.store(b.constant(0, b.integer(8)), flags, key)
        coordinates = []
        for loop in reversed(self.loops[1:]):
            coordinates.append(b.op("arith.remui", key, self.kernel.extent(loop)))
            key = b.op("arith.divui", key, self.kernel.extent(loop))
        self.entries.append([*outer, key, *reversed(coordinates)], value)


class BytemapWorkspace(AnyWorkspace):
    """A value and a flag for every coordinate, and a list of those set, which is then sorted."""

    def __init__(self, kernel: Kernel, entries: EntryList, best: BestEntries | None) -> None:
        super().__init__(kernel, entries, best)
        self.flags = kernel.buffer("workspace.flags", b.integer(8))
        self.keys = kernel.buffer("workspace.keys", b.integer(32))

    def add(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        # Whether a coordinate is new is as good as random, so nothing here branches on it: the
        # key is always listed, and the count moves on only for a new one.
        key = self.kernel.linearize(self.loops, coordinates)
        count = self.count.get()
        seen = b.load(self.flags, key)
        b.store(b.constant(1, seen.type), self.flags, key)
        b.store_index(key, self.keys, count)
        self.count.set(b.add(count, b.to_index(b.bit_xor(seen, 1))))
        self._update(key, value)

    def drain(self, outer: Sequence[b.Value]) -> None:
        if self.best:
            return self._offer(self.best)
        count, size = self.count.get(), self._size()
        buffers = [self.keys, self.flags, self.kernel.buffer("workspace.bits", b.integer(64))]
        sort = partial(call_order_keys, self.kernel, buffers, count, size)
        b.branch(b.compare("sgt", count, 1), sort)

        # Each key is read two turns early, so that no load waits for the address of a store.
        def move(listed: b.Value, key: b.Value, following: b.Value) -> list[b.Value]:
            later = b.load_index(self.keys, b.add(listed, 2))
            self._move(outer, key, self.flags)
            return [following, later]

        b.loop(b.index(0), count, move, [b.load_index(self.keys, b.index(k)) for k in range(2)])
        self.count.set(0)

    def _offer(self, best: BestEntries) -> None:
        """Gather the values a block at a time, in the order of the list, for a top-k to test."""
        count, fill = self.count.get(), self.kernel.fill(best.element)
        with self.kernel.at_start():
            block = b.allocate(best.element, BLOCK)

        def offer(first: b.Value) -> None:
            def gather(at: b.Value) -> None:
                key = b.load_index(self.keys, b.add(first, at))
                b.store(b.load(self.values, key), block, at)
                b.store(fill, self.values, key)
                b.store(b.constant(0, b.integer(8)), self.flags, key)

            length = b.minimum(b.subtract(count, first), BLOCK)
            b.loop(b.index(0), length, gather)
            best.append_block(block, length, first, self.keys)

        b.loop(b.index(0), count, offer, step=BLOCK)
        self.count.set(0)


class BitSetWorkspace(AnyWorkspace):
    """A bytemap whose marks are bits, for where it gets many writes in proportion to its size.

    A write lists no key, and reading every word gives the entries in order, with no sort.
    """

    def __init__(self, kernel: Kernel, entries: EntryList, best: BestEntries | None) -> None:
        super().__init__(kernel, entries, best)
        self.bits = kernel.buffer("workspace.bits", b.integer(64))

    def add(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        key = self.kernel.linearize(self.loops, coordinates)
        self.count.set(1)
        set_bit(self.bits, key)
        self._update(key, value)

    def drain(self, outer: Sequence[b.Value]) -> None:
        def read_word(at: b.Value) -> None:
            first = b.shift_left(at, 6)
            each_bit(take_word(self.bits, at), lambda bit: self._move(outer, b.add(first, bit)))

        def read_group(first: b.Value) -> None:
            each_bit(words_in_use(self.bits, first), lambda bit: read_word(b.add(first, bit)))

        words = b.shift_right(b.add(self._size(), 63), 6)
        is_written = b.compare("ne", self.count.get(), 0)
        b.loop(b.index(0), b.select(is_written, words, 0), read_group, step=64)
        self.count.set(0)


class UnmarkedWorkspace(AnyWorkspace):
    """A value for every coordinate and no marks, so that a write is as cheap as can be.

    It is for a top-k of fibers that are nearly full, and for a change to a short vector.
    """

    def add(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        self.count.set(1)
        self._update(coordinates[0], value)

    def add_unstored(self, wanted: b.Value) -> None:
        self.count.set(1)

    def drain(self, outer: Sequence[b.Value]) -> None:
        stop = b.select(b.compare("ne", self.count.get(), 0), self._size(), 0)
        self.count.set(0)
        if self.best is None:
            return self._move_entries(outer, stop)
        self.best.append_block(self.values, stop, b.index(0))
        fills = b.splat(self.kernel.fill(self.best.element), LANES)
        b.loop(b.index(0), stop, lambda at: b.store_vector(fills, self.values, at), step=LANES)

    def _move_entries(self, outer: Sequence[b.Value], stop: b.Value) -> None:
        """Append the values that differ from the fill, which is real and no NaN."""
        values, fill = self.values, self.kernel.fill(self.entries.element)
        if fill.type == b.integer(1):  # a vector would pack these into bits
            address = b.convert(b.address_of(values), b.integer(64))
            pointer = b.op("llvm.inttoptr", address, result=b.pointer_type())
            values = b.as_memref(pointer, b.integer(8))
            fill = b.op("arith.extui", fill, result=b.integer(8))
        fills, differs = b.splat(fill, 64), "une" if isinstance(fill.type, ir.FloatType) else "ne"

        def read(first: b.Value) -> None:
            word = b.lane_bits(differs, b.load_vector(values, first, 64), fills)
            each_bit(word, lambda bit: self._move(outer, b.add(first, bit)))

        b.loop(b.index(0), stop, read, step=64)


class HashWorkspace(AnyWorkspace):
    """An open-addressed table of entry numbers, whose size does not depend on any extent.

    Entries come out in the order of their first write; the caller sorts them. A table that is
    half full takes no more, and the kernel fails, to be run again with a larger one.
    """

    def __init__(self, kernel: Kernel, entries: EntryList, best: BestEntries | None) -> None:
        super().__init__(kernel, entries, best)
        self.table = kernel.buffer("workspace.table", b.integer(64))
        self.slots = kernel.buffer("workspace.slots", b.integer(64))
        self.keys = [
            kernel.buffer(f"workspace.coordinates{k}", entries.index_element)
            for k in range(len(self.loops))
        ]

    def add(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        shift = self.kernel.size("workspace.shift")
        mask = b.shift_right(b.index(-1), shift)
        home = b.shift_right(reduce(mix, coordinates, b.index(0)), shift)

        def holds_another(slot: b.Value) -> b.Value:
            entry = b.load_index(self.table, slot)
            unequal = [
                b.compare("ne", b.load_index(keys, entry), coordinate)
                for keys, coordinate in zip(self.keys, coordinates, strict=True)
            ]
            return b.bit_and(b.compare("ne", entry, 0), reduce(b.bit_or, unequal))

        slot = b.loop_while(holds_another, lambda at: [b.bit_and(b.add(at, 1), mask)], [home])[0]
        entry = b.load_index(self.table, slot)

        def insert() -> None:
            # Entries count from one, so that a zeroed table is an empty one.
            new = b.add(self.count.get(), 1)
            self.count.set(new)
            b.store_index(new, self.table, slot)
            b.store_index(slot, self.slots, new)
            b.store(value, self.values, new)
            for keys, coordinate in zip(self.keys, coordinates, strict=True):
                b.store_index(coordinate, keys, new)

        def insert_if_room() -> None:
            has_room = b.compare("sle", self.count.get(), b.shift_right(mask, 1))
            b.branch(has_room, insert, lambda: self.entries.failed.set(1))

        b.branch(b.compare("ne", entry, 0), lambda: self._update(entry, value), insert_if_room)

    def drain(self, outer: Sequence[b.Value]) -> None:
        def move(entry: b.Value) -> None:
            b.store_index(b.index(0), self.table, b.load_index(self.slots, entry))
            coordinates = [b.load_index(keys, entry) for keys in self.keys]
            (self.best or self.entries).append([*outer, *coordinates], b.load(self.values, entry))

        b.loop(b.index(1), b.add(self.count.get(), 1), move)
        self.count.set(0)
