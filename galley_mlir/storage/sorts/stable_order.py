"""The stable order of many short runs of values at once, by one plain sort of 64-bit words.

A word holds a value's run, the leading bits of the value and its position. NumPy sorts such words
with vector instructions, several times as fast as its stable `argsort`.
"""

from __future__ import annotations

import numpy as np

from galley_mlir.storage.levels import INT64, run_starts
from galley_mlir.storage.values import Array

_WORD = np.dtype(np.uint64)
_MOST_RANKED = 32
"""In runs of one length up to this, it is quicker to compare every pair."""


def stable_order(values: Array, lengths: Array, descending: bool) -> Array:
    """The permutation that sorts each run of the values, where the runs have these lengths.

    NaN is larger than everything. Equal values keep their order, also when `descending`.
    """
    if not len(values):
        return np.empty(0, INT64)
    keys, length = _keys(values, descending), int(lengths[0])
    if length <= _MOST_RANKED and (lengths == length).all():
        return _order_by_ranks(keys.reshape(-1, length))
    return _order_of_keys(keys, lengths)


def order_of_rows(rows: Array, descending: bool) -> Array:
    """The same for the rows of a matrix, as positions within each row."""
    if rows.itemsize <= 2:  # NumPy sorts these by counting
        return _keys(rows, descending).argsort(kind="stable")
    order = stable_order(rows.ravel(), np.full(len(rows), rows.shape[1]), descending)
    order = order.reshape(rows.shape)
    order[1:] -= np.arange(0, rows.size, rows.shape[1])[1:, None]
    return order


def _keys(values: Array, descending: bool) -> Array:
    return ~ordinals(values) if descending else ordinals(values)


def ordinals(values: Array) -> Array:
    """Signed integers that compare as the values do in NumPy's sort."""
    kind, signed = values.dtype.kind, np.dtype(f"i{min(values.itemsize, 8)}")
    if kind in "bi":
        return values.view(signed)
    if kind == "u":
        return values.view(signed) ^ np.iinfo(signed).min
    if kind == "c":
        order, ranks = values.argsort(), np.empty(len(values), INT64)
        ranks[order] = run_starts([ordinals(x[order]) for x in (values.real, values.imag)]).cumsum()
        return ranks
    bits, largest = values.view(signed), np.iinfo(signed).max
    keys = bits & largest
    if bits.min() < 0:
        signs = bits >> 8 * signed.itemsize - 1
        keys ^= signs
        keys -= signs
    if np.isnan(values.max()):
        keys[np.isnan(values)] = largest
    return keys


def _order_by_ranks(rows: Array) -> Array:
    """Find each key's rank in its row, by comparing whole columns with those further on."""
    columns, length = np.ascontiguousarray(rows.T), rows.shape[1]
    ranks = np.arange(length, dtype=np.int8).repeat(len(rows)).reshape(columns.shape)
    for gap in range(1, length):
        overtakes = (columns[gap:] < columns[:-gap]).view(np.int8)
        ranks[:-gap] += overtakes
        ranks[gap:] -= overtakes
    order, starts = np.empty(rows.size, INT64), np.arange(0, rows.size, length)
    order[ranks + starts] = np.arange(length)[:, None] + starts
    return order


def _order_of_keys(keys: Array, lengths: Array) -> Array:
    low, count = int(keys.min()), len(keys)
    key_width, tag_width = (int(keys.max()) - low).bit_length(), (count - 1).bit_length()
    room = 64 - tag_width - (len(lengths) - 1).bit_length()
    dropped = max(key_width - room, 0)
    words = np.subtract(keys, low, dtype=INT64).view(_WORD)
    if dropped:
        words >>= dropped
    words <<= tag_width
    words |= np.arange(count, dtype=np.min_scalar_type(count))
    if len(lengths) > 1:
        words |= (np.arange(len(lengths), dtype=_WORD) << room + tag_width).repeat(lengths)
    words.sort()
    order = np.bitwise_and(words, (1 << tag_width) - 1, out=None if dropped else words).view(INT64)
    if dropped:
        words >>= tag_width
        _settle_ties(keys, order, words[1:] == words[:-1])
    return order


def _settle_ties(keys: Array, order: Array, tied: Array) -> None:
    """Mend the order where neighbours are `tied` in their leading bits but differ in the rest."""
    pairs = tied.nonzero()[0]
    if not (keys[order[pairs]] > keys[order[pairs + 1]]).any():
        return
    begins = np.append(True, pairs[1:] != pairs[:-1] + 1).nonzero()[0]
    lengths = np.diff(begins, append=len(pairs)) + 1
    places = (np.append(tied, False) | np.append(False, tied)).nonzero()[0]
    members = order[places]
    rest = keys[members] - keys[order[pairs[begins]]].repeat(lengths)
    if 2 * (len(places) - 1).bit_length() < 64 - int(np.ptp(rest)).bit_length():
        order[places] = members[_order_of_keys(rest, lengths)]
    else:
        order[places] = members[np.lexsort((rest, np.arange(len(lengths)).repeat(lengths)))]
