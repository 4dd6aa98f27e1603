"""The tables through which kernels find a coordinate in a bytemap or hash level."""

from __future__ import annotations

import numpy as np

from galley_mlir.storage.levels import Level, run_starts
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.values import Array

PARENT_MULTIPLIER = 0x9E3779B97F4A7C15
SLOT_MULTIPLIER = 0xD6E8FEB86659FD93


def build_bytemap(level: Level) -> Array:
    """A bit for each slot `s = parent * size + coordinate`, with running counts of set bits.

    Word `2 * (s >> 6)` holds bit `s & 63`; the next word counts the entries in earlier words.
    """
    words = (len(level.positions) - 1) * level.size // 64 + 1
    require_memory(words * 25, "A bytemap level", "Use a 'hash' or 'compressed' level.")
    table = np.zeros(2 * words, np.uint64)
    if len(level.coordinates):
        slots = _keys(level, level.size)
        word_of = (slots >> np.uint64(6)).view(np.int64)
        firsts = run_starts([word_of]).nonzero()[0]
        bits = np.uint64(1) << (slots & np.uint64(63))
        table[2 * word_of[firsts]] = np.bitwise_or.reduceat(bits, firsts)
        np.cumsum(np.bitwise_count(table[:-2:2]), dtype=np.uint64, out=table[3::2])
    return table


def build_hash(level: Level) -> tuple[Array, int]:
    """An open-addressed table of positions, at most half full, and the shift of its hash.

    An entry's home is `(parent * PARENT_MULTIPLIER + coordinate) * SLOT_MULTIPLIER >> shift` in
    64 bits. Probes go upward without wrapping, and always end at a -1.
    """
    count, dtype = len(level.coordinates), level.coordinates.dtype
    require_memory(count * 64, "A hash level", "Use a 'compressed' level.")
    bits = max(1, (2 * count - 1).bit_length())
    homes = _keys(level, PARENT_MULTIPLIER)
    homes *= np.uint64(SLOT_MULTIPLIER)
    homes >>= np.uint64(64 - bits)
    ranks = np.arange(count, dtype=dtype)
    (sorted_homes,), positions = sort_entries([1 << bits], [homes.view(np.int64)], ranks)
    # Inserted in order of home, an entry lands at its home or just after the entry before it.
    slots = np.maximum.accumulate(np.subtract(sorted_homes, ranks, dtype=np.int64)) + ranks
    table = np.full(max(1 << bits, int(slots.max(initial=0)) + 1) + 1, -1, dtype)
    table[slots] = positions
    return table, 64 - bits


def _keys(level: Level, multiplier: int) -> Array:
    """`parent * multiplier + coordinate` for each entry, modulo 2**64."""
    keys = level.coordinates.astype(np.uint64)
    if len(level.positions) > 2:
        parents = np.arange(len(level.positions) - 1, dtype=np.uint64) * np.uint64(multiplier)
        keys += parents.repeat(np.diff(level.positions))
    return keys
