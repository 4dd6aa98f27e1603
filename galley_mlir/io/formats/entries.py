"""From the columns of a file to a storage: range checks, mirroring and the choice of order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from galley_mlir.storage.assemble import assemble
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.levels import INT64_MAX
from galley_mlir.storage.ordering import FEWEST_ENTRIES, sorted_and_summed, worker_count
from galley_mlir.storage.sorting import inspect_order
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

if TYPE_CHECKING:
    from galley_mlir.io.text.table import Table


def rebase(
    table: Table,
    columns: Sequence[Array],
    base: int,
    shape: Sequence[int] | None,
    advice: str = "",
) -> list[int]:
    """Make the indices count from 0, in place, and give the least extents that hold them."""
    extents, faults = [], []
    for dimension, column in enumerate(columns):
        last = min(INT64_MAX - 1 if shape is None else shape[dimension] - 1 + base, INT64_MAX)
        low, high = (int(column.min()), int(column.max())) if len(column) else (base, base - 1)
        if low < base or high > last:
            row = int(((column < base) | (column > last)).argmax())
            allowed = f"outside {base} to {last}"
            if shape is None and column[row] < base:
                allowed = f"below {base}"
            faults.append((row, f"the {table.columns[dimension].role} {column[row]} is {allowed}."))
        elif base:
            column -= base
        extents.append(high - base + 1)
    if faults:
        row, cause = min(faults)
        raise table.fault(cause + advice, row)
    return extents


def from_entries(shape: tuple[int, ...], coords: Sequence[Array], values: Array) -> Storage:
    """Checked entries, with duplicates summed. A matrix listed by columns is stored by columns.

    The arrays may be reordered in place.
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
