"""Validates a caller's compressed matrix in one vectorised pass, before any kernel reads it."""

from __future__ import annotations

from functools import partial

from galley_passes.support import builder as b


def define_check_compressed(name: str) -> None:
    """Define `name`: `galley_check_compressed<index width>(positions, coordinates, rows, size)`.

    It gives 0 if the matrix is canonical, 1 if unsorted and 2 if corrupt. The caller has checked
    that the first position is zero, and that the last is the number of coordinates.
    """
    arguments = [b.pointer_type()] * 2 + [b.index_type()] * 2
    b.function(name, arguments, [b.index_type()], partial(_check, int(name[-2:])))


def _check(width: int, *arguments: b.Value) -> list[b.Value]:
    element = b.integer(width)
    positions, coordinates = (b.as_memref(x, element) for x in arguments[:2])
    rows, size = arguments[2:]
    zero = b.constant(0, element)

    def falls(buffer: b.Value, predicate: str, at: b.Value) -> b.Value:
        fell = b.compare(predicate, b.load(buffer, at), b.load(buffer, b.subtract(at, 1)))
        return b.resize(fell, width)

    def position_step(at: b.Value, bad: b.Value) -> list[b.Value]:
        return [b.bit_or(bad, falls(positions, "slt", at))]

    def coordinate_step(at: b.Value, drops: b.Value, largest: b.Value) -> list[b.Value]:
        largest = b.op("arith.maxui", largest, b.load(coordinates, at))
        return [b.add(drops, falls(coordinates, "sle", at)), largest]

    def check_coordinates() -> list[b.Value]:
        # Coordinates may fail to rise only where a row starts.
        count = b.load_index(positions, rows)
        first = b.load(coordinates, b.index(0))
        drops, largest = b.loop(b.index(1), count, coordinate_step, [zero, first])

        def row_step(row: b.Value, allowed: b.Value) -> list[b.Value]:
            start, stop = (b.load_index(positions, at) for at in (row, b.add(row, 1)))
            counts = b.bit_and(b.compare("sgt", start, 0), b.compare("slt", start, stop))
            at = b.select(counts, start, 0)
            earlier = b.load(coordinates, b.select(counts, b.subtract(start, 1), 0))
            fell = b.bit_and(counts, b.compare("sle", b.load(coordinates, at), earlier))
            return [b.add(allowed, b.resize(fell, width))]

        allowed = b.loop(b.index(1), rows, row_step, [zero])[0]
        order = b.select(b.compare("eq", drops, allowed), b.index(0), 1)
        return [b.select(b.compare("ult", b.to_signed_index(largest), size), order, 2)]

    bad = b.loop(b.index(1), b.add(rows, 1), position_step, [zero])[0]
    filled = b.compare("ne", b.load(positions, rows), 0)
    return b.branch(
        b.bit_and(b.compare("eq", bad, 0), filled),
        check_coordinates,
        lambda: [b.select(b.compare("eq", bad, 0), b.index(0), 2)],
        [b.index_type()],
    )
