"""The loops of a selection: each visits many spans of a level's coordinates, such as some rows.

The functions end in the width of the level's index type. `storage/selection/spans.py` says what
each does, in NumPy. An array that is read by vectors has at least `LONGEST_RANKED` items.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from galley_passes.support import builder as b
from galley_passes.tuning.prefetch_rows import prefetch

LONGEST_RANKED = 64
BLOCK = 128
"""The bytes that are copied at once."""
_LANES = 16
_AHEAD = 16
"""So many spans ahead are prefetched, since those of a gather lie anywhere."""


def define_walk_spans() -> None:
    for width in (32, 64):
        _define(f"narrow{width}", partial(_narrow, width), pointers=6, numbers=4)
        _define(f"copy{width}", partial(_copy, width), pointers=4, numbers=3)
        _define(f"sift{width}", partial(_sift, width), pointers=7, numbers=3)
    _define("rank", _rank, pointers=5, numbers=1)


def _define(name: str, body: Callable[..., None], pointers: int, numbers: int) -> None:
    arguments = [b.pointer_type()] * pointers + [b.index_type()] * numbers
    b.function(f"galley_spans_{name}", arguments, [], body)


def _buffers(pointers: list[b.Value], *widths: int) -> list[b.Value]:
    return [b.as_memref(x, b.integer(width)) for x, width in zip(pointers, widths, strict=True)]


def _start_ahead(starts: b.Value, span: b.Value, count: b.Value) -> b.Value:
    return b.load_index(starts, b.minimum(b.add(span, _AHEAD), b.subtract(count, 1)))


def _counter(
    buffer: b.Value, total: b.Value, start: b.Value, length: b.Value, lanes: int
) -> Callable[[b.Value], b.Value]:
    """A function that counts the items below a value, among at most `lanes` from `start`."""
    first = b.minimum(start, b.subtract(total, lanes))
    items = b.load_vector(buffer, first, lanes)
    skipped = b.convert(b.subtract(start, first), b.integer(64))
    in_use = b.select(b.compare("sgt", length, 0), b.shift_left(b.low_bits(length), skipped), 0)

    def count_below(value: b.Value) -> b.Value:
        below = b.resize(b.lane_bits("slt", items, b.splat(value, lanes)))
        return b.to_index(b.op("math.ctpop", b.bit_and(below, in_use)))

    return count_below


def _narrow(width: int, *arguments: b.Value) -> None:
    """Bisect each span until it fits a vector, and then count the coordinates below each end."""
    *pointers, count, total, stride, extent = arguments
    coordinates, starts, stops, new_starts, new_stops, least = _buffers(pointers, *[width] * 5, 64)

    def first_at_least(start: b.Value, length: b.Value, wanted: b.Value) -> b.Value:
        def halve(base: b.Value, length: b.Value) -> list[b.Value]:
            half = b.shift_right(length, 1)
            found = b.load_index(coordinates, b.add(base, half))
            below = b.shift_right_signed(b.subtract(found, wanted), 63)
            return [b.add(base, b.bit_and(below, b.subtract(length, half))), half]

        start, length = b.loop_while(
            lambda _, n: b.compare("sgt", n, _LANES), halve, [start, length]
        )
        count_below = _counter(coordinates, total, start, length, _LANES)
        return b.add(start, count_below(b.convert(wanted, b.integer(width))))

    def step(span: b.Value) -> None:
        ahead = _start_ahead(starts, span, count)
        prefetch(coordinates, ahead)
        prefetch(coordinates, b.add(ahead, _LANES - 1))
        start = b.load_index(starts, span)
        length = b.subtract(b.load_index(stops, span), start)
        low = b.load_index(least, b.multiply(span, stride))
        b.store_index(first_at_least(start, length, low), new_starts, span)
        b.store_index(first_at_least(start, length, b.add(low, extent)), new_stops, span)

    b.loop(b.index(0), count, step)


def _copy(width: int, *arguments: b.Value) -> None:
    """Copy each span in whole blocks, whose excess the next span replaces.

    The target has a block to spare. The source has none, so its last one is copied byte by byte.
    """
    *pointers, count, total, itemsize = arguments
    starts, stops, source, target = _buffers(pointers, width, width, 8, 8)
    last = b.subtract(b.multiply(total, itemsize), BLOCK)

    def step(span: b.Value, end: b.Value) -> list[b.Value]:
        ahead = b.multiply(_start_ahead(starts, span, count), itemsize)
        prefetch(source, ahead)
        prefetch(source, b.add(ahead, BLOCK - 1))
        start, stop = (b.multiply(b.load_index(x, span), itemsize) for x in (starts, stops))
        shift = b.subtract(end, start)

        def block(at: b.Value) -> None:
            b.create("vector.store", [b.load_vector(source, at, BLOCK), target, b.add(at, shift)])

        def byte(at: b.Value) -> None:
            b.store(b.load(source, at), target, b.add(at, shift))

        def blocks() -> None:
            block(start)  # even of an empty span, so that short ones take no branch
            b.loop(b.add(start, BLOCK), stop, block, step=BLOCK)

        b.branch(b.compare("sle", stop, last), blocks, lambda: b.loop(start, stop, byte))
        return [b.add(stop, shift)]

    b.loop(b.index(0), count, step, [b.index(0)])


def _sift(width: int, *arguments: b.Value) -> None:
    """Store every node, and move on only past a wanted one. Beyond the room, only count."""
    *pointers, count, mask, room = arguments
    buffers = _buffers(pointers, width, width, width, 32, 64, 32, 64)
    coordinates, starts, stops, table, positions, labels, nodes = buffers

    def visit(node: b.Value, end: b.Value) -> list[b.Value]:
        label = b.load(table, b.bit_and(b.load_index(coordinates, node), mask))
        at = b.minimum(end, room)
        b.store(label, labels, at)
        b.store_index(node, nodes, at)
        return [b.add(end, b.to_index(b.compare("sge", label, 0)))]

    def step(span: b.Value, end: b.Value) -> list[b.Value]:
        prefetch(coordinates, _start_ahead(starts, span, count))
        b.store_index(end, positions, span)
        return b.loop(b.load_index(starts, span), b.load_index(stops, span), visit, [end])

    b.store_index(b.loop(b.index(0), count, step, [b.index(0)])[0], positions, count)


def _rank(*arguments: b.Value) -> None:
    """Sort the short spans: a node goes to the place given by the number of smaller labels."""
    *pointers, count = arguments
    positions, labels, nodes, new_labels, new_nodes = _buffers(pointers, 64, 32, 64, 32, 64)
    total = b.load_index(positions, count)

    def step(span: b.Value) -> None:
        start, stop = (b.load_index(positions, b.add(span, side)) for side in (0, 1))
        length = b.subtract(stop, start)

        def rank(lanes: int) -> None:
            count_below = _counter(labels, total, start, length, lanes)

            def place(at: b.Value) -> None:
                label = b.load(labels, at)
                to = b.add(start, count_below(label))
                b.store(label, new_labels, to)
                b.store(b.load(nodes, at), new_nodes, to)

            b.loop(start, stop, place)

        fits = partial(b.compare, "sle", length)
        longer = partial(rank, LONGEST_RANKED)
        b.branch(fits(_LANES), lambda: rank(_LANES), lambda: b.branch(fits(LONGEST_RANKED), longer))

    b.loop(b.index(0), count, step)
