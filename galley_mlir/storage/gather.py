"""Reads a storage through arrays of keys."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.rearrangements import Gather
from galley_mlir.storage.assemble import assemble, dense_array, dense_storage, entries, unravel
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.keys import checked_keys
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def gather(action: Gather, source: Storage, keys: Sequence[Array]) -> Storage:
    """The action's result. The keys are checked here."""
    shape, given = action.shape, iter(keys)
    keyed = {axis for pick in action.picks if isinstance(pick, tuple) for axis in pick}
    spread = {}
    for d, pick in enumerate(action.picks):
        if isinstance(pick, tuple):
            spread[d] = _spread(checked_keys(next(given), source.shape[d], d), pick, shape)
        elif pick in keyed or source.format.is_dense:
            spread[d] = _spread(np.arange(shape[pick]), (pick,), shape)
    if source.format.is_dense:
        require_memory(math.prod(shape) * source.dtype.itemsize, "The selection", "Select less.")
        taken = np.asarray(dense_array(source)[tuple(spread.values())])
        return dense_storage(taken, source.fill, source.given_sparse)
    groups: list[tuple[set[int], list[int]]] = []
    for d in spread:
        pick = action.picks[d]
        axes, members = set(pick) if isinstance(pick, tuple) else {pick}, [d]
        for other in [group for group in groups if group[0] & axes]:
            groups.remove(other)
            axes, members = axes | other[0], members + other[1]
        groups.append((axes, members))
    coords, values = entries(source)
    origins = np.arange(len(values))
    found: dict[int, Array] = {}
    for axes, members in groups:
        own = [n if axis in axes else 1 for axis, n in enumerate(shape)]
        rows = [[np.broadcast_to(spread[d], own).ravel(), coords[d][origins]] for d in members]
        table = np.stack([np.concatenate(row) for row in rows], 1)
        codes = np.unique(table, axis=0, return_inverse=True)[1].ravel()
        wanted, have = codes[: math.prod(own)], codes[math.prod(own) :]
        places = wanted.argsort(kind="stable")
        firsts = wanted[places].searchsorted(have, "left")
        repeats = wanted[places].searchsorted(have, "right") - firsts
        count = int(repeats.sum())
        require_memory(count * (32 + 8 * len(shape)), "The selection", "Select less.")
        kept = np.arange(len(have)).repeat(repeats)
        probes = places[np.arange(count) + (firsts - (repeats.cumsum() - repeats))[kept]]
        origins, found = origins[kept], {axis: x[kept] for axis, x in found.items()}
        found.update(
            zip(sorted(axes), unravel(probes, [shape[a] for a in sorted(axes)]), strict=True)
        )
    for d, pick in enumerate(action.picks):
        if isinstance(pick, int) and d not in spread:
            found[pick] = coords[d][origins]
    columns = [found[axis] for axis in range(len(shape))]
    format = sparse_format(shape, len(origins))
    return assemble(shape, format, columns, values[origins], source.fill)


def _spread(key: Array, axes: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """The key with a dimension for each axis of the result."""
    ordered = key.transpose(np.argsort(axes)) if len(axes) > 1 else key
    return ordered.reshape([n if axis in axes else 1 for axis, n in enumerate(shape)])
