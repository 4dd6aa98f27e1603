"""Selects among pairs of int64, or sorts them. It is compiled once and shared by every kernel.

It is a quicksort that skips the parts whose ranks are not asked for, so one rank takes linear time.
Pivots come from a sample, and neither a partition nor a short part branches on the data.
"""

from __future__ import annotations

from collections.abc import Sequence

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel

ORDER_PAIRS = "galley_order_pairs"
_LANES = 16
"""The length of a sample, and of a part that is sorted in vector registers."""

_Columns = Sequence[b.Value]


def call_order_pairs(
    kernel: Kernel, columns: _Columns, count: b.Value, low: b.Value, high: b.Value
) -> None:
    """Put the pairs of ranks `low` up to `high` in their places, and all smaller ones before them.

    The two buffers hold `count` distinct pairs, and have 16 spare items.
    """
    addresses = (b.convert(b.address_of(buffer), b.integer(64)) for buffer in columns)
    pointers = [b.op("llvm.inttoptr", x, result=b.pointer_type()) for x in addresses]
    kernel.call(ORDER_PAIRS, [*pointers, b.index(0), count, low, high], [], body=None)


def define_order_pairs() -> None:
    b.function(ORDER_PAIRS, [b.pointer_type()] * 2 + [b.index_type()] * 4, [], _order_pairs)


def _order_pairs(*arguments: b.Value) -> None:
    *pointers, start, stop, low, high = arguments
    columns = [b.as_memref(pointer, b.integer(64)) for pointer in pointers]
    copies = [b.allocate(b.integer(64), _LANES) for _ in columns]

    def split(start: b.Value, stop: b.Value) -> list[b.Value]:
        stride = b.op("arith.divui", b.subtract(stop, start), b.index(_LANES))
        b.loop(
            b.index(1),
            b.index(_LANES),
            lambda n: _swap(columns, b.add(start, n), b.add(start, b.multiply(n, stride))),
        )
        _rank(columns, copies, start, b.index(_LANES))
        middle = _partition(columns, start, stop, _pivot(start, stop, low, high))
        after = b.add(middle, 1)
        left = start, b.select(b.compare("slt", low, middle), middle, start)
        right = after, b.select(b.compare("sgt", high, after), stop, after)
        # Only the shorter part gets a call, which bounds the depth of the stack.
        is_left = b.compare("sgt", b.subtract(left[1], start), b.subtract(right[1], after))
        longer = [b.select(is_left, x, y) for x, y in zip(left, right, strict=True)]
        shorter = [b.select(is_left, y, x) for x, y in zip(left, right, strict=True)]
        has_both = b.compare("slt", *shorter)
        b.branch(has_both, lambda: b.call(ORDER_PAIRS, [*pointers, *shorter, low, high]))
        return longer

    start, stop = b.loop_while(
        lambda start, stop: b.compare("sgt", b.subtract(stop, start), _LANES), split, [start, stop]
    )
    count = b.subtract(stop, start)
    b.branch(b.compare("sgt", count, 1), lambda: _rank(columns, copies, start, count))


def _pivot(start: b.Value, stop: b.Value, low: b.Value, high: b.Value) -> b.Value:
    """Which of a sorted sample to split at: its median, or just past the ranks that are wanted."""

    def in_sample(rank: b.Value) -> b.Value:
        scaled = b.multiply(b.subtract(b.minimum(b.maximum(rank, start), stop), start), _LANES)
        return b.op("arith.divui", scaled, b.subtract(stop, start))

    at_least = b.maximum(b.subtract(in_sample(low), 1), _LANES // 2)
    return b.minimum(b.add(in_sample(high), 1), at_least)


def _partition(columns: _Columns, start: b.Value, stop: b.Value, pivot: b.Value) -> b.Value:
    """Move the pairs below the one at `start + pivot` before it, and return where that ends up.

    Those before it are known to be smaller.
    """
    at = b.add(start, pivot)
    first, second = (b.load(column, at) for column in columns)

    def step(place: b.Value, end: b.Value) -> list[b.Value]:
        x, y = (b.load(column, place) for column in columns)
        _swap(columns, place, end)
        on_a_tie = b.bit_and(b.compare("eq", x, first), b.compare("slt", y, second))
        return [b.add(end, b.to_index(b.bit_or(b.compare("slt", x, first), on_a_tie)))]

    (end,) = b.loop(b.add(start, _LANES), stop, step, [b.add(at, 1)])
    middle = b.subtract(end, 1)
    _swap(columns, at, middle)
    return middle


def _swap(columns: _Columns, here: b.Value, there: b.Value) -> None:
    for column in columns:
        x, y = b.load(column, here), b.load(column, there)
        b.store(y, column, here)
        b.store(x, column, there)


def _rank(columns: _Columns, copies: _Columns, start: b.Value, count: b.Value) -> None:
    """Sort a short part: each pair goes to the place given by the number of smaller pairs."""
    firsts, seconds = vectors = [b.load_vector(column, start, _LANES) for column in columns]
    for vector, copy in zip(vectors, copies, strict=True):
        b.store_vector(vector, copy, b.index(0))
    in_use = b.low_bits(count)

    def place(at: b.Value) -> None:
        pair = [b.load(copy, at) for copy in copies]
        x, y = (b.splat(part, _LANES) for part in pair)
        on_a_tie = b.bit_and(b.lane_bits("eq", firsts, x), b.lane_bits("slt", seconds, y))
        smaller = b.resize(b.bit_or(b.lane_bits("slt", firsts, x), on_a_tie))
        rank = b.to_index(b.op("math.ctpop", b.bit_and(smaller, in_use)))
        for part, column in zip(pair, columns, strict=True):
            b.store(part, column, b.add(start, rank))

    b.loop(b.index(0), count, place)
