"""A gather whose source or keys Dask holds. It goes a window of the keys at a time.

A source that is small, or is not cut where the keys read it, goes to each window. Otherwise each
of its blocks answers the keys that fall in it, and the answers are shuffled.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from galley_mlir.ir.rearrangements import Gather, Select
from galley_mlir.storage.assemble import dense_array, dense_storage, entries, unravel
from galley_mlir.storage.held.block import (
    Block,
    Window,
    cropped,
    empty_like,
    listed,
    rearranged_blocks,
)
from galley_mlir.storage.held.grids import Edges, block_bytes, merged, windows
from galley_mlir.storage.held.shuffle import shuffle
from galley_mlir.storage.held.storage import HeldStorage, edges_of, hold_new, window_of
from galley_mlir.storage.held.tasks import task
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.levels import INT64
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.selection.gather import aligned
from galley_mlir.storage.storage import Storage

_MOST_WINDOWS = 10_000
_MOST_SKEW = 16
"""Keys are expected to read slices of at most this many times the mean size."""


def gather_held(action: Gather, source: Storage, keys: Sequence[Storage], client: Any) -> Storage:
    """The action's result. The keys are checked first, by their bounds."""
    keyed = {d: pick for d, pick in enumerate(action.picks) if isinstance(pick, tuple)}
    key_of = dict(zip(keyed, keys, strict=True))
    for d, key in key_of.items():
        check_bounds(key, source.shape[d], d)
    if 0 in action.shape:
        return empty_like(source, action.shape)
    if not action.shape:
        places = (int(dense_array(key)) % source.shape[d] for d, key in key_of.items())
        select = Select(tuple(places), ())
        return (
            source.select(select)
            if isinstance(source, HeldStorage)
            else rearrange(select, [source])
        )
    edges, read, cuts = _result_edges(action, source, key_of), cache(window_of), edges_of(source)
    is_whole = source.nbytes <= block_bytes() or all(len(cuts[d]) == 2 for d in keyed)
    tasks: list[Delayed] = []
    for window in windows(edges):
        own = {d: tuple(window[axis] for axis in axes) for d, axes in keyed.items()}
        choices = [
            [window[pick]]
            if isinstance(pick, int)
            else [range(source.shape[d])]
            if is_whole
            else _pieces_read(key_of[d], own[d], cuts[d])
            for d, pick in enumerate(action.picks)
        ]
        for part in itertools.product(*choices):
            operands = read(source, part), *(read(key_of[d], own[d]) for d in keyed)
            if is_whole:
                local = replace(action, shape=tuple(map(len, window)))
                tasks.append(task(rearranged_blocks, *operands, action=local))
            else:
                where = partial(task, action=action, window=window, part=part)
                tasks.append(where(_answers, *operands, extents=source.shape))
    if is_whole:
        return hold_new(edges, tasks, client)
    return shuffle(tasks, action.shape, source, client)


def check_bounds(key: Storage, extent: int, axis: int | None = None) -> None:
    """Raise if a key is out of range, without fetching any."""
    if 0 not in key.shape:
        checked_keys(np.array(key.bounds[:2], key.dtype), extent, axis)


def _result_edges(action: Gather, source: Storage, keys: dict[int, Storage]) -> tuple[Edges, ...]:
    """Cut the result as its operands are, and further until a window is expected to be small."""
    edges: list[Edges] = [(0, extent) for extent in action.shape]
    keyed: set[int] = set()
    for d, pick in enumerate(action.picks):
        if isinstance(pick, int):
            edges[pick] = merged(edges[pick], edges_of(source)[d])
            continue
        keyed.update(pick)
        for axis, cuts in zip(pick, edges_of(keys[d]), strict=True):
            edges[axis] = merged(edges[axis], cuts)
    cell_bytes = source.nbytes / math.prod(source.shape)
    if not source.format.is_dense and source.nnz:
        skews = (source.degrees.largest[d] * source.shape[d] / source.nnz for d in keys)
        cell_bytes *= min(max(skews, default=1), _MOST_SKEW)
    while keyed and math.prod(len(cuts) - 1 for cuts in edges) < _MOST_WINDOWS:
        widths = [max(b - a for a, b in itertools.pairwise(cuts)) for cuts in edges]
        key_cells = sum(math.prod(widths[a] for a in axes) for axes, _ in _groups(action))
        axis = max(sorted(keyed), key=widths.__getitem__)
        nbytes = math.prod(widths) * cell_bytes + key_cells * INT64.itemsize
        if nbytes <= block_bytes() or widths[axis] == 1:
            break
        wide = ((a, b) for a, b in itertools.pairwise(edges[axis]) if 2 * (b - a) > widths[axis])
        edges[axis] = merged(edges[axis], [(a + b) // 2 for a, b in wide])
    return tuple(edges)


def _pieces_read(key: Storage, window: Window, cuts: Edges) -> list[range]:
    """The pieces of a dimension that a window of its key may read."""
    numbers: Any = range(len(cuts) - 1)
    if not isinstance(key, HeldStorage):
        positions = checked_keys(dense_array(cropped(Block(key), window).storage), cuts[-1])
        numbers = np.unique(np.searchsorted(cuts, positions, "right") - 1)
    return [range(cuts[number], cuts[number + 1]) for number in numbers]


def _groups(action: Gather) -> list[tuple[list[int], list[int]]]:
    """The axes of the result that keys tie together, each set with the dimensions that it reads."""
    groups: list[tuple[set[int], list[int]]] = []
    keyed = {axis for pick in action.picks if isinstance(pick, tuple) for axis in pick}
    for d, pick in enumerate(action.picks):
        if isinstance(pick, tuple) or pick in keyed:
            axes, members = set(pick) if isinstance(pick, tuple) else {pick}, [d]
            for other in [group for group in groups if group[0] & axes]:
                groups.remove(other)
                axes, members = axes | other[0], members + other[1]
            groups.append((axes, members))
    return [(sorted(axes), members) for axes, members in groups]


def _answers(
    block: Block,
    *keys: Block,
    action: Gather,
    window: Window,
    part: Window,
    extents: tuple[int, ...],
) -> Block:
    """The entries of the result's `window` that come from one `part` of the source, as a piece.

    Each group of axes becomes one, which lists just its places whose keys all fall in the part.
    """
    given, positions = iter(keys), {}
    all_axes, lengths = tuple(range(len(window))), tuple(map(len, window))
    for d, pick in enumerate(action.picks):
        if isinstance(pick, tuple):
            key = checked_keys(dense_array(next(given).storage), extents[d]) - part[d].start
            positions[d] = aligned(key, pick, all_axes, lengths)
    picks: dict[int, int | tuple[int, ...]] = {}
    inside: dict[int, Storage] = {}
    groups, places = _groups(action), []
    for number, (_, members) in enumerate(groups):
        for d in members:
            if isinstance(pick := action.picks[d], int):
                positions[d] = aligned(None, (pick,), all_axes, lengths)
        spread = np.broadcast_arrays(*(positions[d] for d in members))
        columns = dict(zip(members, spread, strict=True))
        falls = np.all([(x >= 0) & (x < len(part[d])) for d, x in columns.items()], axis=0)
        places.append(np.flatnonzero(falls))
        for d, column in columns.items():
            picks[d], inside[d] = (number,), dense_storage(column[falls])
    plain = [d for d in range(len(part)) if d not in picks]
    picks |= {d: len(groups) + number for number, d in enumerate(plain)}
    shape = (*map(len, places), *(len(part[d]) for d in plain))
    local = Gather(tuple(picks[d] for d in range(len(part))), shape)
    coords, values = entries(
        rearrange(local, [block.storage, *(inside[d] for d in sorted(inside))])
    )
    found = {action.picks[d]: coords[len(groups) + number] for number, d in enumerate(plain)}
    for (axes, _), own, column in zip(groups, places, coords, strict=False):
        found.update(zip(axes, unravel(own[column], [len(window[a]) for a in axes]), strict=True))
    moved = [np.add(found[axis], span.start, dtype=INT64) for axis, span in enumerate(window)]
    return listed(action.shape, moved, values, block.storage.fill)
