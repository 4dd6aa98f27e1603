"""Statistics of a join: how a column's keys are spread, and the table that it stands for."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.stats.estimated import estimated_tensor
from galley_mlir.stats.estimator import Estimator
from galley_mlir.storage.joins.key_codes import counts_up
from galley_mlir.storage.levels import INT64, run_starts
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import key_limit

_GLANCE = 128
_SAMPLE = 2**18
"""About how many keys are sampled, so that sorting them takes little time."""


class KeySpread(NamedTuple):
    """How many distinct keys there are, and the most rows that share one."""

    distinct: int
    largest: int
    limit: float = math.inf
    """The keys seem to be int64 in `range(limit)`."""
    counts_up: bool = False
    """Whether they are 0, 1, 2 and so on."""


def even_spread(rows: int, distinct: int) -> KeySpread:
    distinct = max(min(rows, distinct), 1)
    return KeySpread(distinct, -(-rows // distinct))


def measure_spread(keys: Storage) -> KeySpread:
    """The spread of a tensor's values, from a sample."""
    if not keys.stored:
        return KeySpread(1, math.prod(keys.shape))
    stride = keys.stored // _SAMPLE | 1
    sample = np.sort(keys.values[::stride])
    counts = np.diff(run_starts([sample]).nonzero()[0], append=len(sample))
    distinct = len(counts) + int(np.count_nonzero(counts == 1)) * (stride - 1)
    unstored = math.prod(keys.shape) - keys.stored
    largest = max((int(counts.max()) - 1) * stride + 1, unstored)
    if keys.format.is_dense and keys.dtype == INT64:
        return KeySpread(distinct, largest, key_limit(sample), counts_up(keys.values))
    return KeySpread(distinct + bool(unstored), largest)


def crowding(keys: Storage) -> float:
    """Roughly the share of pairs of keys that are equal, if that is large, from a quick glance."""
    sample = keys.values[:: keys.stored // _GLANCE | 1].copy()
    sample.sort()
    distinct = 1 + np.count_nonzero(sample[1:] != sample[:-1])
    return 1 / min(int(distinct), _GLANCE // 2)


def table_stats(
    estimator: Estimator[Any], rows: tuple[Index, ...], key: Index, spread: KeySpread
) -> Any:
    """The statistics of a table with one entry in each row."""
    shape = tuple(index.extent for index in rows)
    count = math.prod(shape)
    degrees = Degrees(
        (*shape, min(spread.distinct, key.extent)),
        (*(count // max(extent, 1) for extent in shape), spread.largest),
        (*(min(extent, spread.largest) for extent in shape), 1),
    )
    tensor = estimated_tensor((*shape, key.extent), count if key.extent else 0, degrees)
    return estimator.from_tensor(tensor, (*rows, key))
