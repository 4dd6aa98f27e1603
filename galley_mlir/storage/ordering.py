"""Sorts many entries, in buckets that fit a core's cache."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from galley_mlir.storage.assemble import unravel
from galley_mlir.storage.sorting import sort_entries, sum_duplicates
from galley_mlir.storage.values import Array

FEWEST_ENTRIES = 1 << 18
"""Below this, one sort is as fast."""

_BUCKET_BITS = 8
_RUN = 1 << 18


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


def sorted_and_summed(
    shape: Sequence[int], coords: Sequence[Array], values: Array, threads: int
) -> tuple[list[Array], Array]:
    """Row-major entries, with duplicates added up. Changes its arguments.

    Each run of the input is grouped in place by the leading bits of the first coordinate. Then
    each bucket is gathered from all the runs and sorted.
    """
    shift = max(int(coords[0].max()).bit_length() - _BUCKET_BITS, 0)
    arrays = [*coords, values]

    def group(start: int) -> list[int]:
        run = slice(start, start + _RUN)
        buckets = (coords[0][run] >> shift).astype(np.uint8)
        order = buckets.argsort(kind="stable")
        for array in arrays:
            array[run] = array[run].take(order)
        ends = np.bincount(buckets, minlength=1 << _BUCKET_BITS).cumsum()
        return [start, *(start + ends).tolist()]

    def sort(spans: Sequence[tuple[int, int]]) -> list[Array]:
        *columns, own = (np.concatenate([x[low:high] for low, high in spans]) for x in arrays)
        if len(shape) > 1 and 1 << shift <= 4 * len(own) and math.prod(shape[1:]) < 2**63:
            return _counted(shape, columns, own, shift)
        columns, own = sum_duplicates(*sort_entries(shape, columns, own))
        return [*columns, own]

    def join(array: Array, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts, out=array[: sum(map(len, parts))])

    with ThreadPoolExecutor(threads) as pool:
        edges = list(pool.map(group, range(0, len(values), _RUN)))
        buckets = list(pool.map(sort, zip(*map(itertools.pairwise, edges), strict=True)))
        *columns, values = pool.map(join, arrays, zip(*buckets, strict=True))
    return columns, values


def _counted(shape: Sequence[int], columns: list[Array], values: Array, shift: int) -> list[Array]:
    """A bucket through SciPy's conversion to CSR, a counting sort that beats comparisons here."""
    from scipy.sparse import coo_array

    rows, rest, *others = columns
    for column, extent in zip(others, shape[2:], strict=True):
        rest = rest * np.int64(extent) + column
    first, count = rows[0] >> shift << shift, 1 << shift
    matrix = coo_array((values, (rows - first, rest)), (count, math.prod(shape[1:]))).tocsr()
    rows = np.repeat(np.arange(count, dtype=rows.dtype) + first, np.diff(matrix.indptr))
    inner = unravel(matrix.indices, shape[1:]) if others else [matrix.indices]
    return [rows, *inner, matrix.data]
