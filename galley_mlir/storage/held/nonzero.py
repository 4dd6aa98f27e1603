"""Lists the true places of a mask that Dask holds, a slab of its first dimension at a time."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.held.block import Block, whole
from galley_mlir.storage.held.grids import block_bytes, evenly
from galley_mlir.storage.held.storage import HeldStorage, hold_new
from galley_mlir.storage.held.tasks import fetch, kept, task
from galley_mlir.storage.levels import INT64
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

Places: TypeAlias = tuple[Array, ...]


def nonzero_held(mask: Storage, places_of: Callable[[Storage], Places]) -> tuple[Storage, ...]:
    """A vector of coordinates for each dimension, given what lists those of a block in C order.

    The vectors come to this process only if they are small.
    """
    assert isinstance(mask, HeldStorage)
    rank, client, nbytes = len(mask.shape), mask.client, Counter[int]()
    for place, census in mask.censuses.items():
        nbytes[place[0]] += census.nbytes
    slabs = []
    for number, (start, stop) in enumerate(itertools.pairwise(mask.edges[0])):
        for low, high in itertools.pairwise(evenly(stop - start, nbytes[number] / block_bytes())):
            rows = mask.window((range(start + low, start + high), *whole(mask.shape[1:])))
            slabs.append(task(_places, rows, start=start + low, places_of=places_of))
    with kept(slabs, client) as started:
        counts = fetch([task(_count, slab) for slab in started], client)
        if sum(counts) * rank * INT64.itemsize <= block_bytes():
            columns = zip(*fetch(started, client), strict=True)
            return tuple(dense_storage(np.concatenate(column)) for column in columns)
        edges = (0, *itertools.accumulate(filter(None, counts)))
        filled = list(itertools.compress(started, counts))
        blocks = ([task(_column, slab, dimension=d) for slab in filled] for d in range(rank))
        return tuple(hold_new((edges,), column, client) for column in blocks)


def _places(slab: Block, start: int, places_of: Callable[[Storage], Places]) -> Places:
    rows, *others = (column.astype(INT64) for column in places_of(slab.storage))
    return rows + start, *others


def _count(places: Places) -> int:
    return len(places[0])


def _column(places: Places, dimension: int) -> Block:
    return Block(dense_storage(places[dimension]))
