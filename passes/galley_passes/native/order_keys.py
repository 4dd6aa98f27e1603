"""Sorts the keys of a bytemap workspace. It is compiled once and shared by every kernel.

The keys are distinct and their flags are set, so no comparison sort is needed: a short list is
ranked with vector comparisons, a crowded one is read back from the flags, and any other goes
through a two-level bit set.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from galley_passes.support import builder as b
from galley_passes.support.bit_sets import each_bit, set_bit, take_word, words_in_use
from galley_passes.support.kernel import Kernel

ORDER_KEYS = "galley_order_keys"
_LANES = 16
_GROUP = 4
_RANKED_VECTORS = (1, 2, 4)


def call_order_keys(
    kernel: Kernel, buffers: Sequence[b.Value], count: b.Value, size: b.Value
) -> None:
    """Sort the first `count` keys, which are below `size`.

    `buffers` are the keys, the flags and a zeroed bit set. The first two have 64 spare items.
    """
    addresses = (b.convert(b.address_of(buffer), b.integer(64)) for buffer in buffers)
    pointers = [b.op("llvm.inttoptr", x, result=b.pointer_type()) for x in addresses]
    kernel.call(ORDER_KEYS, [*pointers, count, size], [], body=None)


def define_order_keys() -> None:
    b.function(ORDER_KEYS, [b.pointer_type()] * 3 + [b.index_type()] * 2, [], _order_keys)


def _order_keys(*arguments: b.Value) -> None:
    *pointers, count, size = arguments
    keys, flags, bits = map(b.as_memref, pointers, map(b.integer, (32, 8, 64)))

    def long_list() -> None:
        def widen(at: b.Value, low: b.Value, high: b.Value) -> list[b.Value]:
            key = b.load(keys, at)
            return [b.minimum(low, key), b.maximum(high, key)]

        first = b.load(keys, b.index(0))
        low, high = map(b.to_index, b.loop(b.index(0), count, widen, [first, first]))
        through_bits = partial(_through_bits, keys, bits, count, low, high)
        b.branch(
            b.compare("slt", b.subtract(high, low), b.multiply(count, 64)),
            lambda: _read_flags(keys, flags, low, high),
            lambda: b.branch(
                b.compare("slt", b.subtract(high, low), b.multiply(count, 1024)),
                lambda: through_bits(None),
                lambda: through_bits(b.add(b.shift_right(size, 6), 1)),
            ),
        )

    def choose(vectors: Sequence[int]) -> None:
        if not vectors:
            return long_list()
        fits = b.compare("sle", count, vectors[0] * _LANES)
        b.branch(fits, lambda: _rank(keys, count, vectors[0]), lambda: choose(vectors[1:]))

    choose(_RANKED_VECTORS)


def _rank(keys: b.Value, count: b.Value, vectors: int) -> None:
    """Sort a short list: each key goes to the place given by the number of smaller keys."""
    lanes = vectors * _LANES
    listed = b.load_vector(keys, b.index(0), lanes)
    in_use, copy = b.low_bits(count), b.allocate(b.integer(32), lanes)
    b.create("vector.store", [listed, copy, b.index(0)])

    def place(at: b.Value) -> None:
        key = b.load(copy, at)
        smaller = b.resize(b.lane_bits("slt", listed, b.splat(key, lanes)))
        b.store(key, keys, b.to_index(b.op("math.ctpop", b.bit_and(smaller, in_use))))

    b.loop(b.index(0), count, place)


def _list_bits(keys: b.Value, word: b.Value, base: b.Value, end: b.Value) -> b.Value:
    """Append `base` plus each set bit to the keys at `end`, and return the new end.

    Bits go in groups, so that the loop is easy to predict. Later keys replace the excess.
    """

    def put_group(rest: b.Value, at: b.Value) -> list[b.Value]:
        for offset in range(_GROUP):
            bit = b.to_index(b.op("math.cttz", rest))
            b.store_index(b.add(base, bit), keys, b.add(at, offset))
            rest = b.bit_and(rest, b.subtract(rest, 1))
        return [rest, b.add(at, _GROUP)]

    b.loop_while(lambda rest, _: b.compare("ne", rest, 0), put_group, put_group(word, end))
    return b.add(end, b.to_index(b.op("math.ctpop", word)))


def _read_flags(keys: b.Value, flags: b.Value, low: b.Value, high: b.Value) -> None:
    def read(base: b.Value, end: b.Value) -> list[b.Value]:
        word = b.lane_bits("ne", b.load_vector(flags, base, 64), 0)
        return [_list_bits(keys, word, base, end)]

    b.loop(low, b.add(high, 1), read, [b.index(0)], step=64)


def _through_bits(
    keys: b.Value, bits: b.Value, count: b.Value, low: b.Value, high: b.Value, top: b.Value | None
) -> None:
    """Sort through a bit set. A summary at word `top`, if any, has a bit for each word in use."""

    def mark(at: b.Value) -> None:
        key = b.load_index(keys, at)
        set_bit(bits, key)
        if top is not None:
            set_bit(bits, b.shift_right(key, 6), top)

    def read_group(group: b.Value, end: b.Value) -> list[b.Value]:
        first = b.shift_left(group, 6)

        def read_word(bit: b.Value, end: b.Value) -> list[b.Value]:
            at = b.add(first, bit)
            return [_list_bits(keys, take_word(bits, at), b.shift_left(at, 6), end)]

        in_use = words_in_use(bits, first) if top is None else take_word(bits, b.add(top, group))
        return each_bit(in_use, read_word, [end])

    b.loop(b.index(0), count, mark)
    b.loop(b.shift_right(low, 12), b.add(b.shift_right(high, 12), 1), read_group, [b.index(0)])
