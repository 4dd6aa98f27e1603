"""The stable order of many short runs of values at once, by one plain sort of 64-bit words.

A word holds a value's run, the leading bits of the value and its position. NumPy sorts such words
with vector instructions, several times as fast as its stable `argsort`.
"""

from __future__ import annotations

import numpy as np

from galley_mlir.storage.levels import INT64, run_starts
from galley_mlir.storage.values import Array

_WORD = np.dtype(np.uint64)


def stable_order(values: Array, lengths: Array, descending: bool) -> Array:
    """The permutation that sorts each run of the values, where the runs have these lengths.

    NaN is larger than everything. Equal values keep their order, also when `descending`.
    """
    if not len(values):
        return np.empty(0, INT64)
    keys = ordinals(values)
    return _order_of_keys(~keys if descending else keys, lengths)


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


def _order_of_keys(keys: Array, lengths: Array) -> Array:
    low, count = int(keys.min()), len(keys)
    key_width, tag_width = (int(keys.max()) - low).bit_length(), (count - 1).bit_length()
    room = 64 - tag_width - (len(lengths) - 1).bit_length()
    dropped = max(key_width - room, 0)
    words = np.subtract(keys, low, dtype=INT64).view(_WORD)
    if dropped:
        words >>= dropped
    words <<= tag_width
    words |= np.arange(count, dtype=_WORD)
    if len(lengths) > 1:
        words |= (np.arange(len(lengths), dtype=_WORD) << room + tag_width).repeat(lengths)
    words.sort()
    order = (words & (1 << tag_width) - 1).view(INT64)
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
