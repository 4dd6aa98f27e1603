"""Finds the keys that equal each stored coordinate, in one pass over the coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.storage.levels import INT64, index_dtype_for, run_starts
from galley_mlir.storage.selection.spans import Listing, SpanLoops, Spans
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.values import Array

_SLOTS_A_KEY = 64
_SLOTS_ANYWAY = 1 << 20
"""A table has a slot for each coordinate if these allow it, and else coordinates share slots."""


def match_level(
    coordinates: Array, extent: int, spans: Spans, keys: Array, loops: SpanLoops
) -> tuple[Listing, bool]:
    """Each node of the spans once for every key that equals its coordinate, under that key's place.

    The second result says whether the labels rise as the coordinates do.
    """
    rises = bool((keys[1:] > keys[:-1]).all())
    distinct, (places, edges) = (keys, (keys, None)) if rises else _grouped(keys, extent)
    slots = min(extent, max(_SLOTS_A_KEY * len(distinct), _SLOTS_ANYWAY))
    slots = 1 << max((slots - 1).bit_length(), 6)
    loops.require(2 * slots)
    marks = np.zeros(slots, bool)
    marks[distinct & slots - 1 if slots < extent else distinct] = True
    positions, labels, nodes = loops.sift(coordinates, spans, marks)
    if slots < extent:
        kept, labels = _found(distinct, coordinates.take(nodes))
        positions, nodes = kept.searchsorted(positions), nodes.take(kept)
    if edges is not None and len(distinct) < len(keys):
        return loops.repeat(Listing(positions, labels, nodes), edges, places), rises
    if not rises:
        labels = places.take(labels)
    return Listing(positions, labels, nodes), rises


def match_entries(
    columns: Sequence[Array], keys: Sequence[Array], loops: SpanLoops
) -> tuple[Array, Array]:
    """The pairs of an entry and a place in the keys that agree in every column, as two arrays."""
    entries = np.arange(len(columns[0]))
    # Equal codes stand for equal values in all the columns so far.
    have, wanted = np.zeros(len(entries), INT64), np.zeros(len(keys[0]), INT64)
    for column, key in zip(columns, keys, strict=True):
        distinct, ranks = np.unique(key, return_inverse=True)
        kept, own = _found(distinct, column.take(entries))
        codes, wanted = np.unique(wanted * len(distinct) + ranks, return_inverse=True)
        alike, have = _found(codes, have.take(kept) * len(distinct) + own)
        entries = entries.take(kept.take(alike))
    _, (places, edges) = _grouped(wanted, len(wanted))
    one_span = Listing(np.array([0, len(entries)]), have, entries)
    _, labels, entries = loops.repeat(one_span, edges, places)
    return entries, labels


def _grouped(keys: Array, extent: int) -> tuple[Array, tuple[Array, Array]]:
    """The distinct keys in order, all the keys' places in that order, and their runs' edges."""
    places = np.arange(len(keys), dtype=index_dtype_for(len(keys)))
    (ordered,), places = sort_entries([extent], [keys], places)
    edges = np.append(run_starts([ordered]).nonzero()[0], len(keys)).astype(places.dtype)
    return ordered.take(edges[:-1]).astype(INT64), (places, edges)


def _found(distinct: Array, values: Array) -> tuple[Array, Array]:
    """Which values are among the sorted, distinct ones, and where."""
    ranks = distinct.searchsorted(values)
    (kept,) = (distinct.take(ranks, mode="clip") == values).nonzero()
    return kept, ranks.take(kept)
