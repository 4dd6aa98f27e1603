"""Counts how often each of a level's coordinates occurs, for a tensor's degree statistics."""

from __future__ import annotations

from galley_passes.support import builder as b


def define_count_coordinates(symbol: str) -> None:
    """Define `symbol(coordinates, counts, length)`. Both arrays are of int32."""

    def count(coordinates: b.Value, counts: b.Value, length: b.Value) -> None:
        coordinates, counts = (b.as_memref(x, b.integer(32)) for x in (coordinates, counts))

        def step(node: b.Value) -> None:
            at = b.load_index(coordinates, node)
            b.store(b.add(b.load(counts, at), 1), counts, at)

        b.loop(b.index(0), length, step)

    b.function(symbol, [b.pointer_type(), b.pointer_type(), b.index_type()], [], count)
