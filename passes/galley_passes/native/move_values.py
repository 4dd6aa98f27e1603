"""Puts a tensor's values in the order that another layout of its levels has."""

from __future__ import annotations

from galley_passes.support import builder as b


def define_move_values(symbol: str) -> None:
    """Define `symbol(order, source, target, length)`, whose name ends in the bits of a value."""
    value = b.integer(int(symbol.rpartition("_")[2]))

    def move(order: b.Value, source: b.Value, target: b.Value, length: b.Value) -> None:
        order = b.as_memref(order, b.integer(32))
        source, target = b.as_memref(source, value), b.as_memref(target, value)

        def step(at: b.Value) -> None:
            b.store(b.load(source, b.load_index(order, at)), target, at)

        b.loop(b.index(0), length, step)

    b.function(symbol, [*[b.pointer_type()] * 3, b.index_type()], [], move)
