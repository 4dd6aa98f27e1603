"""Grids: where each dimension of a tensor is cut into blocks."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import dask.config
from dask.utils import parse_bytes

from galley_mlir.storage.held.block import Window

Edges: TypeAlias = tuple[int, ...]
"""Where a dimension is cut: 0, then the end of each piece."""

_BLOCKS_A_CHUNK = 4
"""Entries on the move have coordinates and copies, so a block is smaller than Dask's chunks."""


def block_bytes() -> int:
    """The size that a block should not exceed, where a rearrangement chooses it."""
    return max(parse_bytes(dask.config.get("array.chunk-size", "128MiB")) // _BLOCKS_A_CHUNK, 1)


def windows(grid: Sequence[Edges]) -> Iterator[Window]:
    """The window of each block, in C order."""
    return itertools.product(*(itertools.starmap(range, itertools.pairwise(x)) for x in grid))


def merged(*cuts: Iterable[int]) -> Edges:
    return tuple(sorted(set().union(*cuts)))


def evenly(extent: int, count: float) -> Edges:
    """The edges of at least `count` equal pieces, or of single coordinates."""
    count = max(min(math.ceil(count), extent), 1)
    return tuple(extent * piece // count for piece in range(count + 1))


def overlaps(edges: Edges, span: range) -> list[tuple[int, range]]:
    """The pieces that the span meets, in its order, each with its own coordinates of the span."""
    if not span:
        return [(0, span)]
    rising = span if span.step > 0 else span[::-1]
    found = []
    for piece in range(bisect_right(edges, rising[0]) - 1, bisect_right(edges, rising[-1])):
        start, stop = edges[piece : piece + 2]
        if inside := rising[bisect_left(rising, start) : bisect_left(rising, stop)]:
            found.append((piece, range(inside.start - start, inside.stop - start, inside.step)))
    return found if span.step > 0 else [(piece, own[::-1]) for piece, own in reversed(found)]
