"""How `write_result` keeps the `k` best entries of each fiber, and stores none of the others.

Entries that beat a threshold are listed as candidates. When the list is full, all but its best `k`
are dropped, and the last of those is the new threshold. So few entries of a long fiber are listed,
the time is linear for any `k`, and only the winners are sorted by position. Values that lie side by
side are tested as vectors.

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
from galley_passes.support.bit_sets import each_bit
from galley_passes.support.description import SweepAttribute
from galley_passes.support.editing import after
from galley_passes.support.kernel import Kernel, Variable

LANES = 64
"""The values that are tested at once. A buffer of values must have room for a whole last vector."""

_GROUPS = 32


class BestEntries:
    """Takes the entries of one fiber after another."""

    def __init__(self, kernel: Kernel, sweep: SweepAttribute, entries: EntryList) -> None:
        self.kernel, self.sweep, self.entries = kernel, sweep, entries
        self.element, self.extent = entries.element, kernel.extent(sweep.loop)
        result, is_unmarked = kernel.result, kernel.hints.unmarked
        self.in_order = result.ordered == len(result.loops) or is_unmarked
        """Whether entries come in order of position, so that a tie with the threshold loses."""
        self.lists_unstored = sweep.full and self.in_order and not is_unmarked
        self.ignores_unstored = sweep.full or sweep.dense or is_unmarked
        """Whether every unstored place that can win is offered like an entry."""
        self.columns = [kernel.buffer(f"workspace.{x}", b.integer(64)) for x in ("ranks", "places")]
        self.listed, self.seen = Variable(kernel, 0), Variable(kernel, 0)
        self.next, self.offered = Variable(kernel, 0), Variable(kernel, 0)
        """The position after the last entry, and how many unstored places have been listed."""
        self.is_cut, self.last_place = Variable(kernel, 0), Variable(kernel, self.extent)
        """Whether the fiber has a threshold yet, and the position before which a tie wins."""
        self.threshold = kernel.cell(self.element)
        with after(self.threshold.owner):
            b.store(b.constant(0, self.element), self.threshold)

    @property
    def count(self) -> b.Value:
        """`k`, which is between 1 and the extent."""
        return b.to_index(self.kernel.constant(self.sweep.argument, b.integer(64)))

    def append(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        if self.lists_unstored:
            self._list_unstored(coordinates[-1])
        self.seen.set(b.add(self.seen.get(), 1))
        beats = b.compare(self._predicate(ties=not self.in_order), value, b.load(self.threshold))
        may_win = b.bit_or(beats, b.compare("eq", self.is_cut.get(), 0))
        b.branch(may_win, lambda: self._list(coordinates[-1], value))

    def append_block(
        self, values: b.Value, count: b.Value, first: b.Value, places: b.Value | None = None
    ) -> None:
        """Take the first `count` values of a buffer.

        Their positions run from `first`, or else are listed in `places` from there on.
        """

        def test(at: b.Value) -> None:
            vector = b.load_vector(values, at, LANES)
            threshold = b.splat(b.load(self.threshold), LANES)
            beats = b.lane_bits(self._predicate(ties=True), vector, threshold)
            beats = b.select(b.compare("ne", self.is_cut.get(), 0), beats, -1)
            beats = b.bit_and(beats, b.low_bits(b.minimum(b.subtract(count, at), LANES)))

            def take_all() -> None:
                better = b.lane_bits(self._predicate(ties=False), vector, threshold)
                may_win = b.bit_and(beats, b.bit_or(better, wins_a_tie(b.add(first, at))))
                each_bit(may_win, lambda bit: take(b.add(at, bit)))

            b.branch(b.compare("ne", beats, 0), take_all)

        def wins_a_tie(at: b.Value) -> b.Value:
            last = self.last_place.get()
            if places is None:
                return b.select(b.compare("slt", at, last), b.constant(-1, b.integer(LANES)), 0)
            last = b.splat(b.convert(last, places.type.element_type), LANES)
            return b.lane_bits("slt", b.load_vector(places, at, LANES), last)

        def take(at: b.Value) -> None:
            position = b.add(first, at)
            position = position if places is None else b.load_index(places, position)
            self._list(position, b.load(values, at))

        is_first = b.compare("eq", b.bit_or(self.is_cut.get(), self.listed.get()), 0)
        pays = b.bit_and(b.compare("sge", count, _GROUPS), b.compare("slt", self.count, _GROUPS))
        b.branch(b.bit_and(is_first, pays), lambda: self._guess_threshold(values, count))
        b.loop(b.index(0), count, test, step=LANES)
        self.seen.set(b.add(self.seen.get(), count))

    def finish(self, outer: Sequence[b.Value]) -> None:
        """End a fiber: append its winners to the result."""
        if self.lists_unstored:
            self._list_unstored(self.extent)
            b.branch(b.compare("eq", self.is_cut.get(), 0), self._drop_behind_fill)
        listed = self.listed.get()
        kept = b.minimum(self.count if self.ignores_unstored else self._stored_winners(), listed)
        has_losers = b.bit_and(b.compare("slt", kept, listed), b.compare("sgt", kept, 0))
        b.branch(has_losers, lambda: self._select(listed, kept))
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
        for variable in (self.listed, self.seen, self.next, self.offered, self.is_cut):
            variable.set(0)
        self.last_place.set(self.extent)

    def skip(self, outer: Sequence[b.Value]) -> None:
        """Write a fiber that has no entry."""
        self.entries.append_run(outer, b.index(0), self.count, self.kernel.fill(self.element))

    def _predicate(self, *, ties: bool) -> str:
        """The comparison of a value with a worse threshold. It holds if either is NaN."""
        kind = "u" if self.sweep.unsigned or b.is_floating(self.element) else "s"
        return kind + ("g" if self.sweep.verb == "top" else "l") + ("e" if ties else "t")

    def _guess_threshold(self, values: b.Value, count: b.Value) -> None:
        """Start from the `k`-th best of some groups' best values, which `k` entries reach."""
        is_floating, sign = b.is_floating(self.element), "u" if self.sweep.unsigned else "s"
        beats = ("o" if is_floating else sign) + ("g" if self.sweep.verb == "top" else "l")

        def improve(at: b.Value, bests: b.Value) -> list[b.Value]:
            vector = b.load_vector(values, at, _GROUPS)
            return [b.select(b.compare(beats + "t", vector, bests), vector, bests)]

        start, stop = b.index(_GROUPS), b.bit_and(count, -_GROUPS)
        (bests,) = b.loop(
            start, stop, improve, [b.load_vector(values, b.index(0), _GROUPS)], _GROUPS
        )
        with self.kernel.at_start():
            copy = b.allocate(self.element, _GROUPS)
        b.store_vector(bests, copy, b.index(0))

        def choose(at: b.Value, least: b.Value, chosen: b.Value) -> list[b.Value]:
            as_good = b.lane_bits(beats + "e", bests, b.splat(b.load(copy, at), _GROUPS))
            spare = b.subtract(b.to_index(b.op("math.ctpop", as_good)), self.count)
            is_closer = b.compare("ult", spare, least)  # as unsigned, too few are very many
            return [b.select(is_closer, spare, least), b.select(is_closer, at, chosen)]

        least, chosen = b.loop(b.index(0), start, choose, [start, b.index(0)])
        b.store(b.load(copy, chosen), self.threshold)
        self.is_cut.set(b.to_index(b.compare("ult", least, start)))

    def _stored_winners(self) -> b.Value:
        """How many entries win against the unstored places, which need not be written."""
        fill = self._key(self.kernel.fill(self.element))

        def count(at: b.Value, better: b.Value) -> list[b.Value]:
            is_better = b.compare("slt", b.load_index(self.columns[0], at), fill)
            return [b.add(better, b.to_index(is_better))]

        (better,) = b.loop(b.index(0), self.listed.get(), count, [b.index(0)])
        unstored = b.subtract(self.extent, self.seen.get())
        return b.maximum(b.minimum(better, self.count), b.subtract(self.count, unstored))

    def _drop_behind_fill(self) -> None:
        """Drop the candidates that lose at or behind the fill, from a list in order of position.

        That order is kept, so a fiber with at most `k` better entries needs no selection or sort.
        """
        keys, places = self.columns
        fill, listed = self._key(self.kernel.fill(self.element)), self.listed.get()

        def count(at: b.Value, *counts: b.Value) -> list[b.Value]:
            tests = (b.compare(x, b.load_index(keys, at), fill) for x in ("slt", "sle"))
            return [b.add(n, b.to_index(test)) for n, test in zip(counts, tests, strict=True)]

        better, as_good = b.loop(b.index(0), listed, count, [b.index(0)] * 2)
        needs_worse = b.compare("slt", as_good, self.count)

        def sift(at: b.Value, end: b.Value, wanted: b.Value) -> list[b.Value]:
            key = b.load_index(keys, at)
            b.store_index(key, keys, end)
            b.store(b.load(places, at), places, end)
            ties = b.bit_and(b.compare("eq", key, fill), b.compare("sgt", wanted, 0))
            stays = b.bit_or(b.bit_or(b.compare("slt", key, fill), ties), needs_worse)
            return [b.add(end, b.to_index(stays)), b.subtract(wanted, b.to_index(ties))]

        left, _ = b.loop(b.index(0), listed, sift, [b.index(0), b.subtract(self.count, better)])
        self.listed.set(left)
        self.seen.set(left)

    def _list_unstored(self, stop: b.Value) -> None:
        """List the unstored places before `stop`. Only a fiber's first `k` of them can win."""
        first, fill = self.next.get(), self.kernel.fill(self.element)
        taken = b.minimum(b.subtract(stop, first), b.subtract(self.count, self.offered.get()))
        b.loop(first, b.add(first, taken), lambda position: self._list(position, fill))
        for variable in (self.offered, self.seen):
            variable.set(b.add(variable.get(), taken))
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
            key, place = (b.load_index(x, b.subtract(self.count, 1)) for x in self.columns)
            b.store(self._value(key), self.threshold)
            self.last_place.set(place)
            self.listed.set(self.count)
            self.is_cut.set(1)

        def fail() -> None:
            self.entries.failed.set(1)
            self.listed.set(0)

        half = b.shift_right(self.listed.get(), 1)
        b.branch(b.compare("sle", self.count, half), drop_losers, fail)

    def _select(self, listed: b.Value, kept: b.Value) -> None:
        call_order_pairs(self.kernel, self.columns, listed, b.subtract(kept, 1), kept)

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
