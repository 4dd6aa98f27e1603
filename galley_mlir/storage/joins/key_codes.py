"""Encodes keys by a dictionary: each becomes the place where a list of keys first has it.

Integers within a short range index an array. Other keys are sorted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from galley_mlir.storage.levels import INT64, run_starts
from galley_mlir.storage.values import Array

_UINT64 = np.dtype(np.uint64)

_WIDEST_RANGE = 4
"""How many times wider than their number the range of integers may be, to index an array."""

_CACHED_KEYS = 2**10
"""Among more distinct keys than this, a search is quicker once the sought ones are in order."""


class _Codes(NamedTuple):
    """Numbers that are equal where the keys are. No listed key gets `limit` or more."""

    sought: Array
    listed: Array
    limit: int


def first_matches(
    sought: Sequence[Array], listed: Sequence[Array], start: int, missing: int
) -> Array:
    """For each row of the `sought` columns, the first row of `listed` that equals it.

    Rows count from `start`, and NaN equals nothing.
    """
    if not len(sought[0]) or not len(listed[0]):
        return np.full(len(sought[0]), missing, INT64)
    codes, *others = map(_encode, sought, listed)
    for other in others:
        width = other.limit + 1
        both = codes.listed * width + other.listed
        is_same = codes.sought is codes.listed and other.sought is other.listed
        codes = _encode(both if is_same else codes.sought * width + other.sought, both)
    firsts = np.full(codes.limit + 1, missing, INT64)
    np.minimum.at(firsts, codes.listed, np.arange(start, start + len(codes.listed)))
    return firsts.take(codes.sought)


def counts_up(keys: Array) -> bool:
    """Whether the keys are 0, 1, 2 and so on, and so are their own codes."""
    if keys.dtype.kind not in "iu" or not len(keys) or keys[0] != 0 or keys[-1] != len(keys) - 1:
        return False
    return bool((keys[1:] > keys[:-1]).all())


def _encode(sought: Array, listed: Array) -> _Codes:
    if listed.dtype.kind == "f":
        return _by_sorting(sought, listed)
    is_mixed = (sought.dtype == _UINT64) != (listed.dtype == _UINT64)
    wide = listed.astype(INT64, copy=False)
    sought, listed = wide if sought is listed else sought.astype(INT64, copy=False), wide
    low, high = int(listed.min()), int(listed.max())
    if high - low < _WIDEST_RANGE * len(listed):
        count, listed = high - low + 1, listed - low
        if sought is wide:
            return _Codes(listed, listed, count)
        shifted = (sought - low).view(_UINT64)  # a key below the range wraps around to above it
        codes = _Codes(np.minimum(shifted, count, out=shifted).view(INT64), listed, count)
    else:
        codes = _by_sorting(sought, listed)
    if is_mixed:  # with its top bit set, a key is beyond the other side's dtype
        codes.sought[sought < 0] = codes.limit
    return codes


def _by_sorting(sought: Array, listed: Array) -> _Codes:
    order = listed.argsort()
    ranked = listed.take(order)
    starts = run_starts([ranked])
    distinct, numbers = ranked[starts], np.empty(len(listed), INT64)
    numbers[order] = starts.cumsum() - 1
    if sought is not listed:
        return _Codes(_search(distinct, sought), numbers, len(distinct))
    if distinct[-1] == distinct[-1]:
        return _Codes(numbers, numbers, len(distinct))
    return _Codes(np.where(listed == listed, numbers, len(distinct)), numbers, len(distinct))


def _search(distinct: Array, sought: Array) -> Array:
    """The place of each key among sorted ones, or their number if it is not there."""
    if len(distinct) <= _CACHED_KEYS:
        places = distinct.searchsorted(sought)
    else:
        order, places = sought.argsort(), np.empty(len(sought), INT64)
        places[order] = distinct.searchsorted(sought.take(order))
    places[distinct.take(places, mode="clip") != sought] = len(distinct)
    return places
