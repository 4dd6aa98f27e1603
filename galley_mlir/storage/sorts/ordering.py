"""Sorts many entries, in pieces that fit the cache."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from galley_mlir import target
from galley_mlir.storage.levels import INT64, index_dtype_for
from galley_mlir.storage.sorts import sorting
from galley_mlir.storage.sorts.sorting import KEY_BITS, pack, sum_duplicates
from galley_mlir.storage.values import Array

FEWEST_ENTRIES = 1 << 18
"""With fewer entries, `sorting.sort_entries` is as fast."""

_BUCKETS = 256
_MOST_WORKERS = 16
_SAMPLES = 64 * _BUCKETS


def worker_count() -> int:
    return min(target.Target.cores(), _MOST_WORKERS)


def _run_length() -> int:
    """The keys that a worker sorts at once: its share of the shared cache."""
    return max(target.host().shared_entries // _MOST_WORKERS, 1024)


def sorted_and_summed(
    shape: Sequence[int], coords: Sequence[Array], values: Array, threads: int, *, in_place: bool
) -> tuple[list[Array], Array]:
    """The entries in row-major order, with duplicates added up in the order given.

    A sample of the entries sets the bounds of the buckets. Each run of the input is sorted by
    bucket, and then each bucket is gathered from all the runs and sorted. With `in_place`,
    the arguments may be overwritten.
    """
    widths = [(size - 1).bit_length() for size in shape]
    if sum(widths) >= KEY_BITS or sorting.is_uniform(values):
        return sum_duplicates(*sorting.sort_entries(shape, coords, values))
    count = len(values)
    run_length = _run_length()
    # A run is sorted by as many of a key's bits as leave room for its place in the run.
    dropped = max(sum(widths) + (run_length - 1).bit_length() - KEY_BITS, 0)
    sample = pack([column[:: count // _SAMPLES + 1] for column in coords], widths)[0]
    sample = np.sort(sample >> dropped << dropped)
    bounds = np.unique([0, *sample[:: len(sample) // _BUCKETS + 1], 1 << sum(widths)])
    keys, moved = np.empty(count, INT64), np.empty(count, values.dtype)

    def sort_run(start: int) -> Array:
        run = slice(start, start + run_length)
        (own,) = pack([column[run] for column in coords], widths)
        leading, order = _sorted_with_order(own >> dropped if dropped else own)
        keys[run] = own.take(order) if dropped else leading
        values[run].take(order, out=moved[run], mode="wrap")
        return start + leading.searchsorted(bounds >> dropped)

    def sort_bucket(number: int) -> bool:
        spans = list(itertools.starmap(slice, edges[:, number : number + 2].tolist()))
        bucket, low = slice(*ends[number : number + 2]), int(bounds[number])
        gathered, unsorted = (np.concatenate([x[span] for span in spans]) for x in (keys, moved))
        gathered -= low
        own, order = _sorted_with_order(gathered)
        has_duplicates = bool((own[1:] == own[:-1]).any())
        unsorted.take(order, out=result[bucket], mode="wrap")
        own += low
        for column, width in zip(columns[::-1], widths[::-1], strict=True):
            np.bitwise_and(own, (1 << width) - 1, out=column[bucket], casting="unsafe")
            own >>= width
        return has_duplicates

    columns, result = list(coords), values
    if not in_place:
        columns = [np.empty(count, index_dtype_for(size)) for size in shape]
        result = np.empty(count, values.dtype)
    with ThreadPoolExecutor(threads) as pool:
        edges = np.array(list(pool.map(sort_run, range(0, count, run_length))))
        ends = (edges - edges[:, :1]).sum(axis=0).tolist()
        duplicates = list(pool.map(sort_bucket, range(len(bounds) - 1)))
    return sum_duplicates(columns, result) if any(duplicates) else (columns, result)


def _sorted_with_order(keys: Array) -> tuple[Array, Array]:
    """The sorted keys and their stable order. It may overwrite `keys`."""
    tag_width = (len(keys) - 1).bit_length()
    if int(keys.max(initial=0)).bit_length() + tag_width > KEY_BITS:
        order = keys.argsort(kind="stable")
        return keys.take(order), order
    return keys, sorting.sort_keys(keys)
