"""Measuring the degree statistics of a stored tensor."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from galley_mlir.ir.properties.bounds import Bounds, bounds_of_values
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.storage.buffers import Buffers
from galley_mlir.storage.convert import dense_view
from galley_mlir.storage.levels import Level, run_starts, walk_differing
from galley_mlir.storage.values import Array, differs

Spread = tuple[int, int]
"""How many coordinates of a dimension have entries, and the most entries that one has."""

_BLOCK = 1 << 16


def measure_bounds(values: Array) -> Bounds:
    """`bounds_of_values`, in blocks that are still in the cache for the second of its passes."""
    if len(values) <= _BLOCK or values.dtype.kind == "c":
        return bounds_of_values(values)
    blocks = (values[at : at + _BLOCK] for at in range(0, len(values), _BLOCK))
    return bounds_of_values(np.concatenate([_extremes(block) for block in blocks]))


def _extremes(values: Array) -> Array:
    """A few of the values that have the same bounds as all of them."""
    low, high = values.min(), values.max()
    return np.array(
        [low, high] if low == low else [low, np.fmin.reduce(values), np.fmax.reduce(values)]
    )


def measure_degrees(storage: Buffers) -> Degrees:
    """Upper bounds on the degrees, in time and memory proportional to what is stored."""
    shape, levels, order = storage.shape, storage.levels, storage.format.order
    rank = len(shape)
    if not storage.stored:
        return Degrees((0,) * rank, (0,) * rank, (0,) * rank)
    if rank == 1:
        return Degrees((storage.nnz,), (min(1, storage.nnz),), (storage.nnz,))
    fanout = list(shape)
    if storage.format.is_dense:
        spreads = _dense_spreads(storage)
    else:
        listed = max(k + 1 for k, level in enumerate(levels) if level.coordinates is not None)
        is_full = listed == rank or 2 * storage.nnz >= storage.stored
        if listed > 1 and is_full and all(x.positions is not None for x in levels[1:listed]):
            block = math.prod(level.size for level in levels[listed:])
            by_level = [(n, most * block) for n, most in _tree_spreads(levels[:listed])]
            by_level += [(x.size, storage.stored // x.size) for x in levels[listed:]]
            if rank > 2:
                fanout[order[listed - 1]] = int(np.diff(levels[listed - 1].positions).max())
        else:
            columns, _ = walk_differing(levels, storage.values, storage.fill)
            by_level = [_spread(c, level.size) for c, level in zip(columns, levels, strict=True)]
        spreads = [by_level[order.index(dimension)] for dimension in range(rank)]
    distinct = tuple([spread[0] for spread in spreads])
    largest = tuple([spread[1] for spread in spreads])
    fanout = [min(fanout[d], distinct[d], *largest[:d], *largest[d + 1 :]) for d in range(rank)]
    return Degrees(distinct, largest, tuple(fanout))


def _dense_spreads(storage: Buffers) -> list[Spread]:
    shape = storage.shape
    if 2 * storage.nnz >= storage.stored or not shape:
        count = storage.nnz
        return [(min(size, count), min(math.prod(shape) // size, count)) for size in shape]
    mask = differs(dense_view(storage), storage.fill)
    axes = range(len(shape))
    return [_summarise(mask.sum(tuple(a for a in axes if a != axis))) for axis in axes]


def _tree_spreads(levels: tuple[Level, ...]) -> list[Spread]:
    """The spread of each level of a tree in which every level but the first is sparse."""
    spreads = [_spread(levels[-1].coordinates, levels[-1].size)]
    boundaries = levels[-1].positions
    for level in levels[-2:0:-1]:
        spreads.append(_spread(level.coordinates, level.size, np.diff(boundaries)))
        boundaries = boundaries[level.positions]
    spreads.append(_summarise(boundaries[1:] - boundaries[:-1]))
    return spreads[::-1]


def count_with_numpy(coordinates: Array, size: int) -> Array:
    """How often each coordinate occurs. `bincount` copies what it counts, so it gets blocks."""
    block = max(4 * _BLOCK, 4 * size)
    counts = np.bincount(coordinates[:block], minlength=size)
    for start in range(block, len(coordinates), block):
        counts += np.bincount(coordinates[start : start + block], minlength=size)
    return counts


_count: Callable[[Array, int], Array] = count_with_numpy


def count_with(count: Callable[[Array, int], Array]) -> None:
    """Let the runtime put a faster function in the place of `count_with_numpy`."""
    global _count
    _count = count


def _spread(coordinates: Array, size: int, weights: Array | None = None) -> Spread:
    """The spread of coordinates, each of which stands for one entry or for its weight."""
    if size <= 4 * len(coordinates) + 1024:
        if weights is None:
            return _summarise(_count(coordinates, size))
        return _summarise(np.bincount(coordinates, weights))
    if weights is not None:
        coordinates = coordinates.repeat(weights)
    firsts = run_starts([np.sort(coordinates)]).nonzero()[0]
    return _summarise(np.diff(firsts, append=len(coordinates)))


def _summarise(counts: Array) -> Spread:
    return int(np.count_nonzero(counts)), int(counts.max(initial=0))
