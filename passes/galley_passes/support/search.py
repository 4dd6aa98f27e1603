"""Binary search in a sorted list of coordinates, as a function that passes call."""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel


def lower_bound(
    kernel: Kernel, coordinates: b.Value, start: b.Value, stop: b.Value, wanted: b.Value
) -> b.Value:
    """The first position in `[start, stop)` whose coordinate is at least `wanted`, or `stop`."""
    name = f"lower_bound_{coordinates.type.element_type}"
    return kernel.call(name, [coordinates, start, stop, wanted], [b.index_type()], _search)[0]


def holds(coordinates: b.Value, position: b.Value, stop: b.Value, wanted: b.Value) -> b.Value:
    """Whether `position` is before `stop` and has the coordinate `wanted`."""
    return b.branch(
        b.compare("slt", position, stop),
        lambda: [b.compare("eq", b.load_index(coordinates, position), wanted)],
        lambda: [b.constant(0, b.integer(1))],
        [b.integer(1)],
    )[0]


def _search(coordinates: b.Value, start: b.Value, stop: b.Value, wanted: b.Value) -> list[b.Value]:
    return bisect(coordinates, start, stop, wanted, 0)[:1]


def bisect(
    coordinates: b.Value, start: b.Value, stop: b.Value, wanted: b.Value, most: int
) -> list[b.Value]:
    """The start and length of a part of at most `most` items, in or after which `wanted` goes."""

    # The length halves whatever the comparison gives, so only a mask depends on the data, and
    # there is no branch to mispredict.
    def halve(base: b.Value, length: b.Value) -> list[b.Value]:
        half = b.shift_right(length, 1)
        found = b.load_index(coordinates, b.add(base, half))
        below = b.shift_right_signed(b.subtract(found, wanted), 63)
        return [b.add(base, b.bit_and(below, b.subtract(length, half))), half]

    carried = [start, b.subtract(stop, start)]
    return b.loop_while(lambda _, length: b.compare("sgt", length, most), halve, carried)
