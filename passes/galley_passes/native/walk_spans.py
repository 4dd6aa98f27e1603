"""The loops of a selection: each visits many spans of a level's coordinates, such as some rows.

The functions end in the bytes of the level's index type. `storage/selection/spans.py` says what
each does, in NumPy. An array that is read by vectors has at least `LONGEST_RANKED` items.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from galley_passes.support import builder as b
from galley_passes.support.search import bisect
from galley_passes.tuning.prefetch_rows import prefetch

LONGEST_RANKED = 64
BLOCK = 128
"""The bytes that are copied at once."""
COPIES = 4
"""The copies of a node that are written at once."""
_LANES = 16
_AHEAD = 16
"""So many spans ahead are prefetched, since those of a gather lie anywhere."""


def define_walk_spans(symbol: str) -> None:
    """Define one of the loops, such as `galley_spans_copy4`. A selection needs few of them."""
    name = symbol.removeprefix("galley_spans_")
    loops: dict[str, tuple[b.Body, int, int]] = {
        "narrow": (_narrow, 6, 4),
        "find": (_find, 6, 3),
        "copy": (_copy, 4, 3),
        "measure": (_measure, 4, 1),
        "copy_both": (_copy_both, 6, 3),
        "sift": (_sift, 8, 3),
        "repeat": (_repeat, 8, 1),
        "rank": (_rank, 5, 1),
    }
    body, pointers, numbers = loops[name.rstrip("48")]
    if name[-1].isdigit():
        body = partial(body, 8 * int(name[-1]))
    arguments = [b.pointer_type()] * pointers + [b.index_type()] * numbers
    results = [b.index_type()]
    b.function(symbol, arguments, results, lambda *x: body(*x) or [b.index(0)])


def _buffers(pointers: list[b.Value], *widths: int) -> list[b.Value]:
    return [b.as_memref(x, b.integer(width)) for x, width in zip(pointers, widths, strict=True)]


def _ahead(buffer: b.Value, at: b.Value, count: b.Value, distance: int = _AHEAD) -> b.Value:
    return b.load_index(buffer, b.minimum(b.add(at, distance), b.subtract(count, 1)))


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


def _first_at_least(
    coordinates: b.Value, total: b.Value, start: b.Value, stop: b.Value, wanted: b.Value
) -> b.Value:
    """Bisect a span until it fits a vector, and then count the coordinates that are smaller."""
    start, length = bisect(coordinates, start, stop, wanted, _LANES)
    count_below = _counter(coordinates, total, start, length, _LANES)
    return b.add(start, count_below(b.convert(wanted, coordinates.type.element_type)))


def _prefetch_vector(coordinates: b.Value, start: b.Value) -> None:
    prefetch(coordinates, start)
    prefetch(coordinates, b.add(start, _LANES - 1))


def _narrow(width: int, *arguments: b.Value) -> None:
    *pointers, count, total, stride, extent = arguments
    coordinates, starts, stops, new_starts, new_stops, least = _buffers(pointers, *[width] * 5, 64)

    def step(span: b.Value) -> None:
        _prefetch_vector(coordinates, _ahead(starts, span, count))
        start, stop = (b.load_index(ends, span) for ends in (starts, stops))
        low = b.load_index(least, b.multiply(span, stride))
        for wanted, ends in ((low, new_starts), (b.add(low, extent), new_stops)):
            b.store_index(_first_at_least(coordinates, total, start, stop, wanted), ends, span)

    b.loop(b.index(0), count, step)


def _find(width: int, *arguments: b.Value) -> list[b.Value]:
    """Store every search's result, and move on only past a hit. Gives the number of those."""
    *pointers, count, total, stride = arguments
    buffers = _buffers(pointers, width, width, 64, 64, 64, 64)
    coordinates, positions, parents, keys, found, nodes = buffers

    def step(at: b.Value, end: b.Value) -> list[b.Value]:
        prefetch(positions, _ahead(parents, at, count, 2 * _AHEAD))
        _prefetch_vector(coordinates, b.load_index(positions, _ahead(parents, at, count)))
        parent, wanted = b.load_index(parents, at), b.load_index(keys, b.multiply(at, stride))
        start, stop = (b.load_index(positions, b.add(parent, side)) for side in (0, 1))
        node = _first_at_least(coordinates, total, start, stop, wanted)
        there = b.load_index(coordinates, b.minimum(node, b.subtract(total, 1)))
        b.store_index(at, found, end)
        b.store_index(node, nodes, end)
        is_hit = b.bit_and(b.compare("slt", node, stop), b.compare("eq", there, wanted))
        return [b.add(end, b.to_index(is_hit))]

    return b.loop(b.index(0), count, step, [b.index(0)])


def _copy(width: int, *arguments: b.Value) -> None:
    """Lay the spans of one array end to end."""
    *pointers, count, total, itemsize = arguments
    starts, stops, source, target = _buffers(pointers, width, width, 8, 8)

    def step(span: b.Value, end: b.Value) -> list[b.Value]:
        start, stop = (b.load_index(x, span) for x in (starts, stops))
        places = _ahead(starts, span, count), start, stop, end, total
        _copy_span(source, target, BLOCK, *(b.multiply(x, itemsize) for x in places))
        return [b.add(end, b.subtract(stop, start))]

    b.loop(b.index(0), count, step, [b.index(0)])


def _measure(width: int, *arguments: b.Value) -> list[b.Value]:
    """Where each parent's children start, and where they will when laid end to end."""
    *pointers, count = arguments
    positions, parents, starts, ends = _buffers(pointers, width, 64, width, 64)

    def step(at: b.Value, end: b.Value) -> list[b.Value]:
        parent = b.load_index(parents, at)
        start, stop = (b.load_index(positions, b.add(parent, side)) for side in (0, 1))
        b.store_index(start, starts, at)
        b.store_index(end, ends, at)
        return [b.add(end, b.subtract(stop, start))]

    (length,) = b.loop(b.index(0), count, step, [b.index(0)])
    b.store_index(length, ends, count)
    return [length]


def _copy_both(width: int, *arguments: b.Value) -> None:
    """Like `_copy`, for coordinates and values at once, so that their waits for memory overlap."""
    *pointers, count, total, itemsize = arguments
    starts, ends, *arrays = _buffers(pointers, width, 64, 8, 8, 8, 8)

    def step(span: b.Value) -> None:
        ahead, start = _ahead(starts, span, count, 2 * _AHEAD), b.load_index(starts, span)
        to, end = (b.load_index(ends, b.add(span, side)) for side in (0, 1))
        stop = b.add(start, b.subtract(end, to))
        for at, size, block in ((0, b.index(width // 8), 2 * width), (2, itemsize, BLOCK)):
            places = (b.multiply(x, size) for x in (ahead, start, stop, to, total))
            _copy_span(arrays[at], arrays[at + 1], block, *places)

    b.loop(b.index(0), count, step)


def _copy_span(source: b.Value, target: b.Value, block: int, *places: b.Value) -> None:
    """Copy bytes in whole blocks, whose excess the next span replaces, and prefetch at `ahead`.

    The target has a block to spare. The source has none, so its last one is copied byte by byte.
    """
    ahead, start, stop, to, total = places
    prefetch(source, ahead)
    prefetch(source, b.add(ahead, block - 1))
    shift = b.subtract(to, start)

    def whole(at: b.Value) -> None:
        b.store_vector(b.load_vector(source, at, block), target, b.add(at, shift))

    def byte(at: b.Value) -> None:
        b.store(b.load(source, at), target, b.add(at, shift))

    def blocks() -> None:
        whole(start)  # even of an empty span, so that short ones take no branch
        b.loop(b.add(start, block), stop, whole, step=block)

    fits = b.compare("sle", stop, b.subtract(total, block))
    b.branch(fits, blocks, lambda: b.loop(start, stop, byte))


def _sift(width: int, *arguments: b.Value) -> list[b.Value]:
    """Store every node, and move on only past a marked one. Gives their number, room or not.

    The marks are a bit set, which stays in the cache. `earlier` counts those before each word.
    """
    *pointers, count, words, room = arguments
    buffers = _buffers(pointers, width, width, width, 64, 32, 64, 32, 64)
    coordinates, starts, stops, bits, earlier, positions, labels, nodes = buffers

    def place_of(node: b.Value) -> tuple[b.Value, b.Value]:
        coordinate = b.load_index(coordinates, node)
        word = b.bit_and(b.shift_right(coordinate, 6), b.subtract(words, 1))
        return word, b.convert(b.bit_and(coordinate, 63), b.integer(64))

    def visit(node: b.Value, end: b.Value) -> list[b.Value]:
        word, bit = place_of(node)
        b.store_index(node, nodes, b.minimum(end, room))
        return [b.add(end, b.to_index(b.bit_and(b.shift_right(b.load(bits, word), bit), 1)))]

    def step(span: b.Value, end: b.Value) -> list[b.Value]:
        prefetch(coordinates, _ahead(starts, span, count))
        b.store_index(end, positions, span)
        return b.loop(b.load_index(starts, span), b.load_index(stops, span), visit, [end])

    def count_marks(word: b.Value, total: b.Value) -> list[b.Value]:
        b.store(total, earlier, word)
        return [b.add(total, b.resize(b.op("math.ctpop", b.load(bits, word)), 32))]

    def label(at: b.Value) -> None:
        word, bit = place_of(b.load_index(nodes, at))
        below = b.subtract(b.shift_left(b.constant(1, bit.type), bit), 1)
        within = b.resize(b.op("math.ctpop", b.bit_and(b.load(bits, word), below)), 32)
        b.store(b.add(b.load(earlier, word), within), labels, at)

    (length,) = b.loop(b.index(0), count, step, [b.index(0)])
    b.store_index(length, positions, count)
    b.loop(b.index(0), words, count_marks, [b.constant(0, b.integer(32))])
    b.loop(b.index(0), b.minimum(length, room), label)
    return [length]


def _repeat(*arguments: b.Value) -> None:
    """List each node once for every place in its label's run, and note where the spans begin.

    Runs are short, so a few copies are always written, and the next run replaces the excess.
    The places and the new arrays have that many items to spare.
    """
    *pointers, count = arguments
    buffers = _buffers(pointers, 64, 32, 64, 32, 32, 64, 32, 64)
    positions, labels, nodes, edges, places, new_positions, new_labels, new_nodes = buffers

    def visit(at: b.Value, end: b.Value) -> list[b.Value]:
        label, copies = b.load_index(labels, at), b.splat(b.load(nodes, at), COPIES)
        start, stop = (b.load_index(edges, b.add(label, side)) for side in (0, 1))
        shift = b.subtract(end, start)

        def write(place: b.Value) -> None:
            b.store_vector(b.load_vector(places, place, COPIES), new_labels, b.add(place, shift))
            b.store_vector(copies, new_nodes, b.add(place, shift))

        write(start)
        b.loop(b.add(start, COPIES), stop, write, step=COPIES)
        return [b.add(stop, shift)]

    def step(span: b.Value, end: b.Value) -> list[b.Value]:
        b.store_index(end, new_positions, span)
        start, stop = (b.load_index(positions, b.add(span, side)) for side in (0, 1))
        return b.loop(start, stop, visit, [end])

    (length,) = b.loop(b.index(0), count, step, [b.index(0)])
    b.store_index(length, new_positions, count)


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
