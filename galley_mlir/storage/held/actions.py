"""Rearranges tensors that Dask holds, on its workers.

Where each block of the result comes from one window of each source, it is the same action on those
windows. Otherwise the entries go through a `shuffle`.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from galley_mlir.ir.rearrangements import (
    Action,
    Concat,
    Gather,
    OneHot,
    Reshape,
    Select,
    StoredPlaces,
)
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.held.block import empty_like, placed, rearranged_blocks
from galley_mlir.storage.held.gather import check_bounds, gather_held
from galley_mlir.storage.held.grids import Edges, block_bytes, evenly, merged, windows
from galley_mlir.storage.held.shuffle import shuffle
from galley_mlir.storage.held.storage import HeldStorage, edges_of, hold_new, window_of
from galley_mlir.storage.held.tasks import task
from galley_mlir.storage.storage import Storage


def rearrange_held(action: Action, sources: Sequence[Storage]) -> Storage:
    """The result of an action of whose sources some are held. It is held too, unless a scalar."""
    client = next((x.client for x in sources if isinstance(x, HeldStorage) and x.client), None)
    sources = [x.for_client(client) if isinstance(x, HeldStorage) else x for x in sources]
    source = sources[0]
    if isinstance(action, Gather):
        return gather_held(action, source, sources[1:], client)
    if isinstance(action, OneHot):
        return _one_hot(action, sources, client)
    if 0 in action.shape:
        like = dense_storage(np.array(False)) if isinstance(action, StoredPlaces) else source
        return empty_like(like, action.shape)
    if isinstance(action, Concat):
        return hold_new(*_concat(action, sources), client)
    assert isinstance(source, HeldStorage)
    if isinstance(action, StoredPlaces):
        blocks = [
            task(rearranged_blocks, source.window(x), action=StoredPlaces(tuple(map(len, x))))
            for x in windows(source.edges)
        ]
        return hold_new(source.edges, blocks, client)
    return source.select(action) if isinstance(action, Select) else _reshape(action, source)


def _concat(action: Concat, sources: Sequence[Storage]) -> tuple[tuple[Edges, ...], list[Delayed]]:
    """Each block is a window of one source, so the result is cut wherever any source is."""
    axis, sources = action.axis, [x for x in sources if x.shape[action.axis]]
    starts = list(itertools.accumulate((x.shape[axis] for x in sources), initial=0))
    edges = [merged(*cuts) for cuts in zip(*map(edges_of, sources), strict=True)]
    edges[axis] = (0,)
    for source, start in zip(sources, starts, strict=False):
        own = edges_of(source)[axis]
        if not isinstance(source, HeldStorage):
            own = evenly(source.shape[axis], source.nbytes / block_bytes())
        edges[axis] += tuple(start + end for end in own[1:])
    blocks = []
    for window in windows(edges):
        number = bisect_right(starts, window[axis].start) - 1
        span = range(window[axis].start - starts[number], window[axis].stop - starts[number])
        blocks.append(window_of(sources[number], (*window[:axis], span, *window[axis + 1 :])))
    return tuple(edges), blocks


def _one_hot(action: OneHot, keys: Sequence[Storage], client: Any) -> Storage:
    """Each block is the table of one window of the keys."""
    extents = action.shape[len(keys[0].shape) :]
    for key, extent in zip(keys, extents, strict=True):
        check_bounds(key, extent)
    edges = tuple(merged(*cuts) for cuts in zip(*map(edges_of, keys), strict=True))
    if 0 in keys[0].shape:
        return empty_like(dense_storage(np.array(False)), action.shape)
    blocks = []
    for window in windows(edges):
        own = OneHot((*map(len, window), *extents))
        blocks.append(task(rearranged_blocks, *(window_of(x, window) for x in keys), action=own))
    return hold_new((*edges, *((0, extent) for extent in extents)), blocks, client)


def _reshape(action: Reshape, source: HeldStorage) -> Storage:
    if action.shape == source.shape:
        return source
    if (edges := _reshaped_edges(source, action.shape)) is not None:
        pairs = zip(windows(source.edges), windows(edges), strict=True)
        blocks = [
            task(rearranged_blocks, source.window(old), action=Reshape(tuple(map(len, new))))
            for old, new in pairs
        ]
        return hold_new(edges, blocks, source.client)
    pieces = []
    for place, window in zip(source.blocks, windows(source.edges), strict=True):
        # Listed with their coordinates, a block's entries take several times its bytes.
        longest = int(np.argmax([len(span) for span in window]))
        cuts = evenly(len(window[longest]), source.censuses[place].nbytes / block_bytes())
        for start, stop in itertools.pairwise(cuts):
            part = (*window[:longest], window[longest][start:stop], *window[longest + 1 :])
            alone = task(placed, source.window(part), window=part, shape=source.shape)
            pieces.append(task(rearranged_blocks, alone, action=action))
    return shuffle(pieces, action.shape, source, source.client)


def _reshaped_edges(source: HeldStorage, shape: tuple[int, ...]) -> tuple[Edges, ...] | None:
    """The cuts of the result at which its blocks are those of the source, if there are any."""
    edges: list[Edges] = [(0, extent) for extent in shape]
    axis_after = {math.prod(shape[:axis]): axis for axis, n in enumerate(shape) if n > 1}
    for d, cuts in enumerate(source.edges):
        if len(cuts) > 2:
            if (axis := axis_after.get(math.prod(source.shape[:d]))) is None:
                return None
            old, new = math.prod(source.shape[d + 1 :]), math.prod(shape[axis + 1 :])
            if any(cut * old % new for cut in cuts):
                return None
            edges[axis] = tuple(cut * old // new for cut in cuts)
    return tuple(edges)
