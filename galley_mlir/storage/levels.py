"""Levels: the tree of coordinates above a tensor's values, built from entries and walked back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.values import Array, DType, differs, filled

INT32 = np.dtype(np.int32)
INT64 = np.dtype(np.int64)
INT32_MAX = 2**31 - 1
INT64_MAX = 2**63 - 1


class Level(NamedTuple):
    """One level of the tree.

    A dense level has neither array: a child is at `parent * size + coordinate`. In a compressed,
    bytemap or hash level the children of `parent` are `positions[parent]:positions[parent + 1]`,
    with sorted `coordinates`. A singleton level has only `coordinates`, one for each parent.
    """

    size: int
    positions: Any = None
    coordinates: Any = None


Tree = tuple[tuple[Level, ...], Array]
"""Levels and the values below them."""


def index_dtype_for(largest: int) -> DType:
    """The narrowest index type for extents and counts up to `largest`."""
    return INT32 if largest <= INT32_MAX else INT64


def with_index_dtype(levels: Sequence[Level], dtype: DType) -> tuple[Level, ...]:
    """The levels with contiguous index arrays of one dtype."""
    return tuple(
        Level(
            size,
            None if positions is None else np.ascontiguousarray(positions, dtype),
            None if coordinates is None else np.ascontiguousarray(coordinates, dtype),
        )
        for size, positions, coordinates in levels
    )


def run_starts(columns: Sequence[Array]) -> Array:
    """A mask of the rows that differ from the row before."""
    first, *others = columns
    starts = np.empty(len(first), bool)
    starts[:1] = True
    np.not_equal(first[1:], first[:-1], out=starts[1:])
    for column in others:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def build_tree(
    kinds: Sequence[str], sizes: Sequence[int], columns: Sequence[Array], values: Array, fill: Any
) -> Tree:
    """The tree of sorted, unique entries. All sequences are in stored order."""
    rank, count = len(kinds), len(values)
    levels: list[Level] = []
    nodes = 1
    node_of: Array | None = None  # each entry's node in the last level built; None at the root
    while (depth := len(levels)) < rank:
        kind, size, column = kinds[depth], sizes[depth], columns[depth]
        if kind == DENSE:
            nodes *= size
            node_of = column if node_of is None else child_slots(node_of, size, column)
            levels.append(Level(size))
            continue
        if kind == SINGLETON:
            levels.append(Level(size, None, _only_children(node_of, nodes, size, column)))
            continue
        end = depth + 1
        while kind == COMPRESSED and end < rank and kinds[end] == SINGLETON:
            end += 1
        group, parents, parent_count = columns[depth:end], node_of, nodes
        if end < rank:
            starts = run_starts(group if node_of is None else [node_of, *group])
            firsts = starts.nonzero()[0]
            group = [member[firsts] for member in group]
            parents = None if node_of is None else node_of[firsts]
            node_of = np.cumsum(starts, dtype=index_dtype_for(count))
            node_of -= 1
        else:
            node_of = None
        nodes = len(group[0])
        levels.append(Level(size, _positions(parents, parent_count, nodes), group[0]))
        levels += [Level(sizes[at], None, group[at - depth]) for at in range(depth + 1, end)]
    if node_of is not None or nodes != count:
        leaves = filled(nodes, fill)
        leaves[slice(count) if node_of is None else node_of] = values
        values = leaves
    dtype = index_dtype_for(max(count, nodes, *sizes))
    return with_index_dtype(levels, dtype), np.ascontiguousarray(values)


def child_slots(parents: Array, size: int, coordinates: Array) -> Array:
    """The positions of these children in a dense level of this size."""
    slots = np.multiply(parents, size, dtype=INT64)
    slots += coordinates
    return slots


def _positions(parents: Array | None, parent_count: int, count: int) -> Array:
    """Where each parent's children begin, given each child's parent in rising order."""
    dtype = index_dtype_for(count)
    if parents is None:
        return np.array([0, count], dtype)
    require_memory(parent_count * 16, "A dense level", "Use compressed levels, such as 'csf'.")
    if parent_count * 4 < count:
        return parents.searchsorted(np.arange(parent_count + 1, dtype=parents.dtype))
    positions = np.zeros(parent_count + 1, dtype)
    np.cumsum(np.bincount(parents, minlength=parent_count), out=positions[1:])
    return positions


def _only_children(parents: Array | None, parent_count: int, size: int, column: Array) -> Array:
    """The coordinates of a singleton level. A parent without entries gets a fill at 0."""
    if parents is None:
        parents = np.zeros(len(column), INT32)
    coordinates = filled(parent_count, index_dtype_for(size).type(0))
    coordinates[parents] = column
    if (parent_count and not size) or (coordinates[parents] != column).any():
        raise TensorError(
            "A singleton level holds one coordinate for each parent, which does not fit this "
            "tensor. Make that level 'compressed', or put a 'compressed' level before it."
        )
    return coordinates


def walk_tree(levels: Sequence[Level], values: Array) -> list[Array]:
    """The coordinates of every stored value, one array a level."""
    if not len(values):
        return [np.empty(0, index_dtype_for(level.size)) for level in levels]
    columns: list[Array] = []
    nodes = 1
    for size, positions, coordinates in levels:
        if coordinates is None:
            columns = [column.repeat(size) for column in columns]
            coordinates = np.arange(size, dtype=index_dtype_for(size))
            if nodes > 1:
                coordinates = np.tile(coordinates, nodes)
        elif positions is not None and columns:
            children = positions[1:] - positions[:-1]
            columns = [column.repeat(children) for column in columns]
        columns.append(coordinates)
        nodes = len(coordinates)
    return columns


def walk_differing(levels: Sequence[Level], values: Array, fill: Any) -> tuple[list[Array], Array]:
    """The coordinates and values of the entries that differ from the fill."""
    mask = differs(values, fill)
    if len(values) > 1 << 20:
        size = int(np.count_nonzero(mask)) * (16 + 8 * len(levels) + values.itemsize)
        require_memory(size, "Listing the tensor's entries", "Keep it in its present format.")
    nodes = mask.nonzero()[0]
    kept = values[nodes]
    if not len(kept):
        return walk_tree(levels, kept), kept
    depth = len(levels)
    below: list[Array] = []
    while depth and levels[depth - 1].coordinates is None:
        depth -= 1
        size, column = levels[depth].size, nodes
        if depth:
            nodes = column // size
            column -= nodes * size
        below.append(column.astype(index_dtype_for(size), copy=False))
    return [column[nodes] for column in walk_tree(levels[:depth], values)] + below[::-1], kept


def slice_tree(levels: Sequence[Level], values: Array, low: int, high: int) -> Tree:
    """The subtrees whose first coordinate is in `[low, high)`, in time proportional to them.

    Coordinates are kept, so the first level of the result is sparse.
    """
    size, _, coordinates = levels[0]
    if coordinates is None:
        coordinates = np.arange(low, high, dtype=index_dtype_for(size))
    else:
        low, high = coordinates.searchsorted(np.array([low, high], coordinates.dtype)).tolist()
        coordinates = coordinates[low:high]
    sliced = [Level(size, np.array([0, high - low]), coordinates)]
    for size, positions, coordinates in levels[1:]:
        if coordinates is None:
            low, high = low * size, high * size
        else:
            if positions is not None:
                positions = positions[low : high + 1]
                low, high = int(positions[0]), int(positions[-1])
                positions = positions - low
            coordinates = coordinates[low:high]
        sliced.append(Level(size, positions, coordinates))
    return tuple(sliced), values[low:high]
