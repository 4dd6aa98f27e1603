"""Putting entries in lexicographic order, by one sort of packed 64-bit keys where they fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.storage.levels import INT64, index_dtype_for, run_starts
from galley_mlir.storage.values import Array

_KEY_BITS = 63
_BLOCK = 1 << 16


def sort_entries(
    sizes: Sequence[int], columns: Sequence[Array], values: Array, leading: int | None = None
) -> tuple[list[Array], Array]:
    """The entries, sorted stably by the first `leading` columns (by default, all)."""
    keyed = list(columns[:leading])
    if len(values) < 2 or not keyed:
        return list(columns), values
    widths = [(size - 1).bit_length() for size in sizes[:leading]]
    words = _pack(keyed, widths)
    if len(words) == 1 and (words[0][1:] >= words[0][:-1]).all():
        return list(columns), values
    tag_width = (len(values) - 1).bit_length()
    if len(words) > 1 or sum(widths) + tag_width > _KEY_BITS:
        order = _order_of(words)
        return [column.take(order) for column in columns], values.take(order)
    # Each key carries its place in its low bits, so the vectorised plain sort yields the order.
    keys = words[0]
    keys <<= tag_width
    keys |= np.arange(len(values), dtype=index_dtype_for(len(values)))
    keys.sort()
    order = keys & ((1 << tag_width) - 1)
    values = values.take(order)
    result = [column.take(order) for column in columns[len(keyed) :]]
    del order
    keys >>= tag_width
    for size, width in zip(sizes[:leading][::-1], widths[::-1], strict=True):
        column = np.empty(len(keys), index_dtype_for(size))
        result.insert(0, np.bitwise_and(keys, (1 << width) - 1, out=column, casting="unsafe"))
        if len(result) < len(columns):
            keys >>= width
    return result, values


def is_strictly_sorted(columns: Sequence[Array]) -> bool:
    """Whether each entry follows the one before. Works in blocks, so disorder shows early."""
    for start in range(0, len(columns[0]) - 1, _BLOCK):
        *outer, inner = (column[start : start + _BLOCK + 1] for column in columns)
        follows = inner[1:] > inner[:-1]
        for column in reversed(outer):
            follows &= column[1:] == column[:-1]
            follows |= column[1:] > column[:-1]
        if not follows.all():
            return False
    return True


def sum_duplicates(columns: Sequence[Array], values: Array) -> tuple[list[Array], Array]:
    """Sorted entries with those at the same coordinates added up, in the values' own dtype."""
    starts = run_starts(columns) if columns else np.arange(len(values)) == 0
    if starts.all():
        return list(columns), values
    firsts = starts.nonzero()[0]
    with np.errstate(all="ignore"):
        sums = np.add.reduceat(values, firsts, dtype=values.dtype)
    return [column[firsts] for column in columns], sums


def _pack(columns: Sequence[Array], widths: Sequence[int]) -> list[Array]:
    """The columns as few non-negative 64-bit words, most significant first."""
    words: list[Array] = []
    used = 0
    for column, width in zip(columns, widths, strict=True):
        if words and used + width <= _KEY_BITS:
            words[-1] <<= width
            words[-1] |= column
            used += width
        else:
            words.append(column.astype(INT64))
            used = width
    return words


def _order_of(words: Sequence[Array]) -> Array:
    """The stable order of keys too wide to carry a tag."""
    order = words[0].argsort()
    tied = ~run_starts([words[0][order]])
    if not tied.any():
        return order
    tied[:-1] |= tied[1:]
    members = order[tied]
    order[tied] = members[np.lexsort([members, *(word[members] for word in words[::-1])])]
    return order
