"""Selects some coordinates of a last level, such as columns of a CSR matrix, in one pass.

`SpanLoops.keep` in `storage/selection/spans.py` says what it does, in NumPy.
"""

from __future__ import annotations

from galley_passes.support import builder as b


def define_keep_labelled(symbol: str) -> None:
    """Define `galley_spans_keepN`, for int32 indices and values of N bytes."""
    widths = (32, 32, 32, 32, 8 * int(symbol.removeprefix("galley_spans_keep")))

    def keep(*arguments: b.Value) -> list[b.Value]:
        """Store every entry, and move on only past one with a label. Gives their number."""
        *pointers, count = arguments
        starts, stops, table, coordinates, values, positions, labels, kept = (
            b.as_memref(pointer, b.integer(width))
            for pointer, width in zip(pointers, widths + widths[2:], strict=True)
        )

        def visit(node: b.Value, end: b.Value) -> list[b.Value]:
            label = b.load(table, b.load_index(coordinates, node))
            b.store(label, labels, end)
            b.store(b.load(values, node), kept, end)
            return [b.add(end, b.to_index(b.compare("sge", label, 0)))]

        def step(span: b.Value, end: b.Value) -> list[b.Value]:
            b.store_index(end, positions, span)
            return b.loop(b.load_index(starts, span), b.load_index(stops, span), visit, [end])

        (length,) = b.loop(b.index(0), count, step, [b.index(0)])
        b.store_index(length, positions, count)
        return [length]

    b.function(symbol, [b.pointer_type()] * 8 + [b.index_type()], [b.index_type()], keep)
