"""Gathers entries that lie scattered over the workers into blocks of a bounded size."""

from __future__ import annotations

import itertools
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from galley_mlir.ir.formats import dense_format
from galley_mlir.storage.assemble import assemble, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.held.block import Block, cropped
from galley_mlir.storage.held.census import GridPosition, Profile, sample_profiles
from galley_mlir.storage.held.grids import Edges, block_bytes, merged, windows
from galley_mlir.storage.held.storage import hold_new
from galley_mlir.storage.held.tasks import fetch, kept, task
from galley_mlir.storage.levels import INT64
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


class _Spread(NamedTuple):
    """Where a piece's entries lie: the least and greatest coordinates, and some of the entries."""

    ends: list[tuple[int, int]]
    samples: tuple[Profile, ...]


def shuffle(
    pieces: Sequence[Delayed], shape: tuple[int, ...], like: Storage, client: Any
) -> Storage:
    """The tensor of all the pieces' entries, which is dense if `like` is, and has its fill.

    A piece is a sparse block of the whole shape. No two have an entry at one place.
    """
    settings = {"fill": like.fill, "is_dense": like.format.is_dense, "given": like.given_sparse}
    with kept(pieces, client) as started:
        spreads = fetch([task(_spread_of, piece) for piece in started], client)
        edges = _even_edges(shape, [spread.samples for spread in spreads if spread])
        senders: dict[GridPosition, list[Delayed]] = defaultdict(list)
        for piece, spread in zip(started, spreads, strict=True):
            for place in _places_met(spread, edges) if spread else ():
                senders[place].append(piece)
        blocks = []
        places = np.ndindex(*(len(cuts) - 1 for cuts in edges))
        for place, window in zip(places, windows(edges), strict=True):
            shares = [task(cropped, piece, window=window) for piece in senders[place]]
            blocks.append(task(_overlaid, *shares, shape=tuple(map(len, window)), **settings))
        return hold_new(edges, blocks, client)


def _spread_of(piece: Block) -> _Spread | None:
    if not piece.storage.stored:
        return None
    ends = [(int(x.min()), int(x.max())) for x in entries(piece.storage)[0]]
    return _Spread(ends, sample_profiles(piece.storage))


def _places_met(spread: _Spread, edges: Sequence[Edges]) -> list[GridPosition]:
    along = (
        range(bisect_right(cuts, low) - 1, bisect_right(cuts, high))
        for cuts, (low, high) in zip(edges, spread.ends, strict=True)
    )
    return list(itertools.product(*along))


def _even_edges(shape: tuple[int, ...], samples: list[tuple[Profile, ...]]) -> tuple[Edges, ...]:
    """Halve the blocks that are too large, along the first dimension in which that helps."""
    edges: list[Edges] = [(0, extent) for extent in shape]
    if not samples:
        return tuple(edges)
    nbytes = np.concatenate([own[0].nbytes for own in samples])
    slabs = np.zeros(len(nbytes), INT64)  # numbers the blocks of the dimensions that are done
    for d in range(len(shape)):
        column = np.concatenate([own[d].coordinates for own in samples])
        while True:
            pieces = np.searchsorted(edges[d], column, "right")
            blocks = np.unique(slabs * len(edges[d]) + pieces, return_inverse=True)[1]
            is_heavy = np.bincount(blocks, nbytes)[blocks] > block_bytes()
            if not (middles := _middles(np.sort(column[is_heavy]), edges[d])):
                break
            edges[d] = merged(edges[d], middles)
        slabs = blocks
    return tuple(edges)


def _middles(coordinates: Array, edges: Edges) -> list[int]:
    """Where to halve each piece that has more than one of the sorted coordinates."""
    return [
        max(int(coordinates[(low + high) // 2]), int(coordinates[low]) + 1)
        for low, high in itertools.pairwise(coordinates.searchsorted(edges))
        if high > low and coordinates[low] < coordinates[high - 1]
    ]


def _overlaid(
    *shares: Block, shape: tuple[int, ...], fill: Any, is_dense: bool, given: bool
) -> Block:
    nothing = (*[np.empty(0, INT64)] * len(shape), np.empty(0, fill.dtype))
    lists = [(*coords, values) for coords, values in (entries(x.storage) for x in shares)]
    *coords, values = map(np.concatenate, zip(nothing, *lists, strict=True))
    format = dense_format(len(shape)) if is_dense else sparse_format(shape, len(values))
    return Block(assemble(shape, format, coords, values, fill, given_sparse=given))
