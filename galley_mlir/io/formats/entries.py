"""From the coordinates and values in a file to a storage."""

from __future__ import annotations

from collections.abc import Sequence

from galley_mlir.storage.assemble import assemble
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.sorts.ordering import FEWEST_ENTRIES, sorted_and_summed, worker_count
from galley_mlir.storage.sorts.sorting import inspect_order
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def from_entries(shape: tuple[int, ...], coords: Sequence[Array], values: Array) -> Storage:
    """Store entries that are in range, summing duplicates. The arrays may be reordered in place.

    A matrix that is listed by columns is stored by columns.
    """
    by_rows = tuple(range(len(shape)))
    for order in (by_rows, (1, 0)) if len(shape) == 2 else (by_rows,):
        is_sorted, is_unique = inspect_order([coords[dimension] for dimension in order])
        if is_sorted:
            format = sparse_format(shape, len(values), order)
            return assemble(shape, format, coords, values, 0, is_sorted=True, is_unique=is_unique)
    format = sparse_format(shape, len(values))
    if len(values) < FEWEST_ENTRIES:
        return assemble(shape, format, coords, values, 0, is_unique=False)
    coords, values = sorted_and_summed(shape, coords, values, worker_count(), in_place=True)
    return assemble(shape, format, coords, values, 0, is_sorted=True)
