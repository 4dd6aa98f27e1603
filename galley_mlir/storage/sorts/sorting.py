"""Putting entries in lexicographic order, by one sort of packed 64-bit keys where they fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.storage.levels import INT64, index_dtype_for, run_starts
from galley_mlir.storage.values import Array, count_differing

KEY_BITS = 63
_BLOCK = 1 << 16


def sort_entries(
    sizes: Sequence[int], columns: Sequence[Array], values: Array, leading: int | None = None
) -> tuple[list[Array], Array]:
    """The entries, sorted stably by the first `leading` columns (by default, all)."""
    keyed = list(columns[:leading])
    if len(values) < 2 or not keyed:
        return list(columns), values
    widths = [(size - 1).bit_length() for size in sizes[:leading]]
    words = pack(keyed, widths)
    keys = words[0]
    tag_width = (len(values) - 1).bit_length()
    result = []
    if len(words) == 1 and len(keyed) == len(columns) and is_uniform(values):
        keys.sort()
    elif len(words) == 1 and sum(widths) + tag_width <= KEY_BITS:
        order = sort_keys(keys)
        values = values.take(order)
        result = [column.take(order) for column in columns[len(keyed) :]]
        del order
    else:
        if len(keyed) > 1 and _follows(keyed[:1], np.greater_equal):
            # Rows that are in order already, as from a hash workspace, need only their numbers.
            rows = np.cumsum(run_starts(keyed[:1]))
            words = pack([rows, *keyed[1:]], [int(rows[-1]).bit_length(), *widths[1:]])
        order = _order_of(words)
        return [column.take(order) for column in columns], values.take(order)
    for size, width in zip(sizes[:leading][::-1], widths[::-1], strict=True):
        column = np.empty(len(keys), index_dtype_for(size))
        result.insert(0, np.bitwise_and(keys, (1 << width) - 1, out=column, casting="unsafe"))
        if len(result) < len(columns):
            keys >>= width
    return result, values


def sort_keys(keys: Array) -> Array:
    """Sort int64 keys in place, and return their stable order. They must have room for a tag.

    The tag is the key's position, put in its low bits. NumPy's plain sort, which is vectorised
    and much faster than `argsort`, then yields the order too.
    """
    tag_width = (len(keys) - 1).bit_length()
    keys <<= tag_width
    keys |= np.arange(len(keys), dtype=index_dtype_for(len(keys)))
    keys.sort()
    order = keys & ((1 << tag_width) - 1)
    keys >>= tag_width
    return order


def inspect_order(columns: Sequence[Array]) -> tuple[bool, bool]:
    """Whether the entries are sorted, and also unique. It stops at the first unsorted block."""
    is_strict = True
    for start in range(0, len(columns[0]) - 1, _BLOCK):
        block = [column[start : start + _BLOCK + 1] for column in columns]
        is_strict = is_strict and _follows(block, np.greater)
        if not (is_strict or _follows(block, np.greater_equal)):
            return False, False
    return True, is_strict


def _follows(columns: Sequence[Array], compare_last: np.ufunc) -> bool:
    """Whether each entry follows the one before it. `compare_last` says if they may be equal."""
    *outer, last = columns
    follows = compare_last(last[1:], last[:-1])
    for column in reversed(outer):
        follows &= column[1:] == column[:-1]
        follows |= column[1:] > column[:-1]
    return bool(follows.all())


def sum_duplicates(columns: Sequence[Array], values: Array) -> tuple[list[Array], Array]:
    """Sorted entries with those at the same coordinates added up, in the values' own dtype."""
    starts = run_starts(columns) if columns else np.arange(len(values)) == 0
    if starts.all():
        return list(columns), values
    repeats = (~starts).nonzero()[0]
    sums = values[starts]
    with np.errstate(all="ignore"):
        np.add.at(sums, repeats - np.arange(1, len(repeats) + 1), values[repeats])
    return [column[starts] for column in columns], sums


def is_uniform(values: Array) -> bool:
    """Whether all values are equal and not 0, as in an unweighted graph, so need no sorting."""
    first = values[0]
    return bool(first != 0 and first == values[-1] and not count_differing(values, first))


def pack(columns: Sequence[Array], widths: Sequence[int]) -> list[Array]:
    """The columns' bits packed into non-negative 64-bit words, most significant first."""
    words: list[Array] = []
    used = 0
    for column, width in zip(columns, widths, strict=True):
        if words and used + width <= KEY_BITS:
            words[-1] <<= width
            words[-1] |= column
            used += width
        else:
            words.append(column.astype(INT64))
            used = width
    return words


def _order_of(words: Sequence[Array]) -> Array:
    """The stable order of keys too wide to carry a tag: by their top bits, and then among ties."""
    tag_width = (len(words[0]) - 1).bit_length()
    dropped = max(int(words[0].max()).bit_length() + tag_width - KEY_BITS, 0)
    keys = words[0] >> dropped
    order = sort_keys(keys)
    tied = ~run_starts([keys])
    del keys
    if not tied.any():
        return order
    tied[:-1] |= tied[1:]
    members = order[tied]
    order[tied] = members[np.lexsort([members, *(word[members] for word in words[::-1])])]
    return order
