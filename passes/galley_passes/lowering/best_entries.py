"""How `write_result` keeps the `k` best entries of each fiber, and stores none of the others.

Entries that beat a threshold are listed as candidates. When the list is full, all but its best `k`
are dropped, and the last of those is the new threshold. So few entries of a long fiber are listed,
the time is linear for any `k`, and only the winners are sorted by position.

A candidate is a pair of int64, a key and a position, of which the smaller is the better.

    before: for j: C[i,j] = value
    after:  for j: (if value beats threshold: list it); select k of the list; append them to C
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from galley_passes.lowering.entry_list import EntryList
from galley_passes.native.order_pairs import call_order_pairs
from galley_passes.support import builder as b
from galley_passes.support.description import SweepAttribute
from galley_passes.support.editing import after
from galley_passes.support.kernel import Kernel, Variable

_WORST = 2**63 - 1


class BestEntries:
    """Takes the entries of one fiber after another, `in_order` of position or in any."""

    def __init__(
        self, kernel: Kernel, sweep: SweepAttribute, entries: EntryList, *, in_order: bool
    ) -> None:
        self.kernel, self.sweep, self.entries, self.in_order = kernel, sweep, entries, in_order
        self.element, self.extent = entries.element, kernel.extent(sweep.loop)
        self.columns = [kernel.buffer(f"workspace.{x}", b.integer(64)) for x in ("ranks", "places")]
        self.listed, self.seen = Variable(kernel, 0), Variable(kernel, 0)
        self.next, self.offered = Variable(kernel, 0), Variable(kernel, 0)
        """The position after the last entry, and how many unstored places have been listed."""
        self.limit = Variable(kernel, _WORST)
        """The worst key that can still win."""
        self.threshold = kernel.cell(self.element)
        """Its value, for a quicker test of floating-point entries. NaN lets them all pass."""
        with after(self.threshold.owner):
            self._forget_threshold()

    @property
    def count(self) -> b.Value:
        """`k`, which is between 1 and the extent."""
        return b.to_index(self.kernel.constant(self.sweep.argument, b.integer(64)))

    def append(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        if self.sweep.full and self.in_order:
            self._offer_unstored(coordinates[-1])
        self.seen.set(b.add(self.seen.get(), 1))
        b.branch(self.may_win(value), lambda: self._list(coordinates[-1], value))

    def may_win(self, value: b.Value) -> b.Value:
        """A test that every winner passes. In order of position, a tie loses."""
        if b.is_floating(value.type):
            side = "ug" if self.sweep.verb == "top" else "ul"
            return b.compare(side + ("t" if self.in_order else "e"), value, b.load(self.threshold))
        return b.compare("sle", self._key(value), self.limit.get())

    def finish(self, outer: Sequence[b.Value]) -> None:
        """End a fiber: append its winners to the result."""
        if self.sweep.full and self.in_order:
            self._offer_unstored(self.extent)
        listed = self.listed.get()
        kept = b.minimum(self.count if self.sweep.full else self._stored_winners(), listed)
        is_cut = b.compare("slt", kept, listed)
        b.branch(b.bit_and(is_cut, b.compare("sgt", kept, 0)), lambda: self._select(listed, kept))
        is_mixed = b.compare("sgt", kept, 1)
        if self.in_order:
            is_mixed = b.bit_and(is_mixed, b.compare("slt", kept, self.seen.get()))
        keys, places = self.columns
        b.branch(
            is_mixed, lambda: call_order_pairs(self.kernel, [places, keys], kept, b.index(0), kept)
        )

        def write(at: b.Value) -> None:
            value = self._value(b.load_index(keys, at))
            self.entries.append([*outer, b.load_index(places, at)], value)

        b.loop(b.index(0), kept, write)
        for variable in (self.listed, self.seen, self.next, self.offered):
            variable.set(0)
        self.limit.set(_WORST)
        self._forget_threshold()

    def skip(self, outer: Sequence[b.Value]) -> None:
        """Write a fiber that has no entry."""
        self.entries.append_run(outer, b.index(0), self.count, self.kernel.fill(self.element))

    def _stored_winners(self) -> b.Value:
        """How many entries win against the unstored places, which need not be written."""
        fill = self._key(self.kernel.fill(self.element))

        def count(at: b.Value, better: b.Value) -> list[b.Value]:
            is_better = b.compare("slt", b.load_index(self.columns[0], at), fill)
            return [b.add(better, b.to_index(is_better))]

        (better,) = b.loop(b.index(0), self.listed.get(), count, [b.index(0)])
        unstored = b.subtract(self.extent, self.seen.get())
        return b.maximum(b.minimum(better, self.count), b.subtract(self.count, unstored))

    def _offer_unstored(self, stop: b.Value) -> None:
        """List the unstored places before `stop`. Only a fiber's first `k` of them can win."""
        first, seen = self.next.get(), self.seen.get()
        left = b.subtract(self.count, self.offered.get())
        taken = b.minimum(b.subtract(stop, first), left)
        fill = self.kernel.fill(self.element)
        b.loop(first, b.add(first, taken), lambda position: self._list(position, fill))
        self.offered.set(b.add(self.offered.get(), taken))
        self.seen.set(b.add(seen, taken))
        self.next.set(b.add(stop, 1))

    def _list(self, position: b.Value, value: b.Value) -> None:
        at = self.listed.get()
        for part, column in zip((self._key(value), position), self.columns, strict=True):
            b.store_index(part, column, at)
        listed = b.add(at, 1)
        self.listed.set(listed)
        b.branch(b.compare("eq", listed, self.kernel.size("workspace.room")), self._make_room)

    def _make_room(self) -> None:
        """Drop the losers of a full list. If they are less than half, fail, to get a longer one."""

        def drop_losers() -> None:
            self._select(self.listed.get(), self.count)
            last = b.load_index(self.columns[0], b.subtract(self.count, 1))
            self.listed.set(self.count)
            self.limit.set(b.subtract(last, int(self.in_order)))
            b.store(self._value(last), self.threshold)

        def fail() -> None:
            self.entries.failed.set(1)
            self.listed.set(0)

        half = b.shift_right(self.listed.get(), 1)
        b.branch(b.compare("sle", self.count, half), drop_losers, fail)

    def _select(self, listed: b.Value, kept: b.Value) -> None:
        call_order_pairs(self.kernel, self.columns, listed, b.subtract(kept, 1), kept)

    def _forget_threshold(self) -> None:
        if b.is_floating(self.element):
            b.store(b.constant(math.nan, self.element), self.threshold)

    def _key(self, value: b.Value) -> b.Value:
        """An index in the order of the values, best first. NaN is largest, and zeros are equal."""
        width = value.type.width
        if b.is_floating(value.type):
            is_nan = b.compare("uno", value, value)
            value = b.op("arith.addf", value, b.constant(0, value.type))
            value = b.select(is_nan, b.constant(math.nan, value.type), value)
            value = _flip_negative(b.op("arith.bitcast", value, result=b.integer(width)))
        return b.to_signed_index(b.bit_xor(value, self._flipped_bits))

    def _value(self, key: b.Value) -> b.Value:
        bits = b.bit_xor(b.convert(key, b.integer(self.element.width)), self._flipped_bits)
        if b.is_floating(self.element):
            return b.op("arith.bitcast", _flip_negative(bits), result=self.element)
        return bits

    @property
    def _flipped_bits(self) -> int:
        sign = self.sweep.unsigned << (self.element.width - 1)
        return ~sign if self.sweep.verb == "top" else sign


def _flip_negative(bits: b.Value) -> b.Value:
    """Between the bits of a floating-point number and a signed integer in the same order."""
    return b.bit_xor(bits, b.shift_right(b.shift_right_signed(bits, bits.type.width - 1), 1))
