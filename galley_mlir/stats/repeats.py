"""Estimates how many rows of a fact table share their keys, which no degree tells."""

from __future__ import annotations

import numpy as np

from galley_mlir.storage.storage import Storage

_SAMPLE = 2**14
"""About how many rows are sampled, so that sorting them takes little time."""


def key_repeats(table: Storage) -> float:
    """The mean number of rows that share a combination of keys. Each row has one entry.

    The sample takes all the rows of some values of one key, so that repeats stay together.
    """
    first = next(level for level in range(1, len(table.shape)) if table.is_unit(level))
    columns = [level.coordinates for level in table.levels[first:]]
    distinct = [table.degrees.distinct[dimension] for dimension in table.format.order[first:]]
    if len(columns) == 1:
        return table.nnz / max(distinct[0], 1)
    stride = max(min(table.nnz // _SAMPLE, max(distinct) // 16), 1)
    chosen = np.flatnonzero(columns[int(np.argmax(distinct))] % stride == stride // 2)
    chosen = chosen[: 16 * _SAMPLE]
    sample = np.stack([column[chosen] for column in columns])
    sample = sample[:, np.lexsort(sample)]
    changes = np.count_nonzero((sample[:, 1:] != sample[:, :-1]).any(axis=0))
    return max(len(chosen) / (int(changes) + 1), 1.0)
