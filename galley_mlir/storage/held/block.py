"""One block of a tensor as Dask stores and sends it, and the re-indexing that tasks do to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.rearrangements import Action, Concat, Select, Stride
from galley_mlir.storage.assemble import assemble, dense_array, dense_storage, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import INT64, Level
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs

Window: TypeAlias = tuple[range, ...]
"""The coordinates that are wanted, in each dimension."""


class Block:
    """A storage as Dask holds it. It reports its true size, and pickles without its caches."""

    __slots__ = ("storage",)

    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    def __sizeof__(self) -> int:
        return self.storage.nbytes

    def __getstate__(self) -> tuple[Any, ...]:
        own = self.storage
        return own.shape, own.format, own.levels, own.values, own.fill, own.given_sparse

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, format, levels, values, fill, given_sparse = state
        levels = tuple(Level(size, *map(_aligned, indices)) for size, *indices in levels)
        self.storage = Storage(shape, format, levels, _aligned(values), fill, given_sparse)


def _aligned(array: Any) -> Any:
    return None if array is None else np.require(array, array.dtype.str, ["C", "A"])


def whole(shape: Sequence[int]) -> Window:
    return tuple(map(range, shape))


def rearranged_blocks(*blocks: Block, action: Action) -> Block:
    return Block(rearrange(action, [block.storage for block in blocks]))


def cropped(block: Block, window: Window) -> Block:
    storage = block.storage
    narrowed = [d for d, extent in enumerate(storage.shape) if window[d] != range(extent)]
    if not narrowed:
        return block
    order = storage.format.order
    if not storage.format.is_dense and order[0] not in narrowed:
        # Other windows follow, and each is a cheap slice once this dimension is outermost.
        order = (narrowed[0], *(d for d in order if d != narrowed[0]))
        storage = storage.layout(sparse_format(storage.shape, storage.stored, order))
    picks = tuple(Stride(d, span.start, span.step) for d, span in enumerate(window))
    return Block(rearrange(Select(picks, tuple(map(len, window))), [storage]))


def placed(block: Block, window: Window, shape: tuple[int, ...]) -> Block:
    """A sparse tensor of this shape, which stores the block's entries in the window."""
    coords, values = entries(block.storage)
    moved = [np.add(x, span.start, dtype=INT64) for x, span in zip(coords, window, strict=True)]
    return listed(shape, moved, values, block.storage.fill)


def listed(shape: tuple[int, ...], coords: Sequence[Array], values: Array, fill: Any) -> Block:
    """A block of these entries, whose bytes follow them and not the shape."""
    format = Format((COMPRESSED,) * len(shape), tuple(range(len(shape))))
    return Block(assemble(shape, format, coords, values, fill))


def empty_like(source: Storage, shape: tuple[int, ...]) -> Storage:
    nowhere = [np.empty(0, INT64)] * len(shape)
    return listed(shape, nowhere, np.empty(0, source.dtype), source.fill).storage


def joined(*blocks: Block, grid: tuple[int, ...]) -> Block:
    """The blocks joined into one. They are given in the C order of a grid of this shape."""
    parts = [block.storage for block in blocks]
    for axis, count in reversed(list(enumerate(grid))):
        if count > 1:
            parts = [_concat(parts[k : k + count], axis) for k in range(0, len(parts), count)]
    return Block(parts[0])


def _concat(parts: list[Storage], axis: int) -> Storage:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return rearrange(Concat(axis, tuple(shape)), parts)


def refilled(block: Block, fill: Any) -> Block:
    """A block of the same values whose fill is `fill`. This may make it dense."""
    storage = block.storage
    if not differs(np.asarray(storage.fill), fill):
        return block
    if storage.stored < math.prod(storage.shape):
        return Block(dense_storage(dense_array(storage), fill, storage.given_sparse))
    return Block(storage.with_fill(fill))
