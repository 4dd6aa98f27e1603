"""Selects all but a few places of a vast axis, which keys could not list."""

from __future__ import annotations

import numpy as np

from galley_mlir.storage.assemble import assemble, entries
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def without_places(source: Storage, axis: int, holes: Array) -> Storage:
    """The tensor with these places of an axis, which are in rising order, cut out."""
    require_memory(source.nnz * (40 + 16 * len(source.shape)), "The selection", "Select less.")
    coords, values = entries(source, drop_fill=True)
    earlier = holes.searchsorted(coords[axis])
    (kept,) = (np.append(holes, -1).take(earlier) != coords[axis]).nonzero()
    columns = [column.take(kept) for column in coords]
    columns[axis] = columns[axis] - earlier.take(kept)
    shape = tuple(n - len(holes) * (d == axis) for d, n in enumerate(source.shape))
    format = sparse_format(shape, len(kept), source.format.order)
    return assemble(shape, format, columns, values.take(kept), source.fill, is_sorted=True)
