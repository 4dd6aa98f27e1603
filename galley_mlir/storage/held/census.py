"""Statistics of each block, which are measured on the workers and merged on the client."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.storage.assemble import entries
from galley_mlir.storage.held.block import Block
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

GridPosition: TypeAlias = tuple[int, ...]
"""A block's position in its grid."""

_SAMPLES = 1024


class Profile(NamedTuple):
    """Where a tensor's bytes lie along one dimension: sampled coordinates, and their shares."""

    coordinates: Array
    nbytes: Array


class Census:
    """The statistics of one block."""

    def __init__(self, block: Block) -> None:
        own = block.storage
        self.fill = own.fill
        self.is_dense, self.given_sparse = own.format.is_dense, own.given_sparse
        self.nnz, self.stored, self.nbytes = own.nnz, own.stored, own.nbytes
        self.unstored = math.prod(own.shape) - own.stored
        self.bounds, self.degrees = own.bounds, own.degrees
        self.profiles = sample_profiles(own)


def sample_profiles(storage: Storage) -> tuple[Profile, ...]:
    if storage.format.is_dense:
        columns = [np.arange(0, n, n // _SAMPLES + 1) for n in storage.shape]
    else:
        count = min(_SAMPLES, storage.stored)
        chosen = np.random.default_rng(0).choice(storage.stored, count, replace=False)
        columns = [column[chosen].astype(np.int64) for column in entries(storage)[0]]
    return tuple(Profile(c, np.full(len(c), storage.nbytes / max(len(c), 1))) for c in columns)


def merge_degrees(censuses: Mapping[GridPosition, Census], shape: tuple[int, ...]) -> Degrees:
    """Upper bounds on the degrees of a tensor, from those of its blocks.

    Blocks in one slab share its coordinates, and blocks in one line share their fibres.
    """
    distinct, largest, fanout = [], [], []
    for d, extent in enumerate(shape):
        in_slab: dict[int, int] = defaultdict(int)
        in_line: dict[GridPosition, int] = defaultdict(int)
        for place, census in censuses.items():
            in_slab[place[d]] += census.degrees.largest[d]
            in_line[place[:d] + place[d + 1 :]] += census.degrees.fanout[d]
        distinct.append(min(extent, sum(each.degrees.distinct[d] for each in censuses.values())))
        largest.append(max(in_slab.values()))
        fanout.append(max(in_line.values()))
    return Degrees(tuple(distinct), tuple(largest), tuple(fanout))
