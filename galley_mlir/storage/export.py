"""Handing a storage's contents to NumPy, SciPy and pydata/sparse."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import BackendError, TensorError
from galley_mlir.ir.formats import Format
from galley_mlir.storage.assemble import assemble, dense_array, entries
from galley_mlir.storage.convert import dense_values, shaped
from galley_mlir.storage.formats import CSC, CSR, parse_format
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_ROWS_ALWAYS_AFFORDABLE = 1 << 24


def to_numpy(storage: Storage, copy: bool) -> Array:
    """The dense array: a read-only view if allowed and possible, or else a new one in C order."""
    if not copy and storage.format.is_dense:
        return _read_only(dense_array(storage))
    return shaped(dense_values(storage, tuple(range(len(storage.shape)))), storage.shape)


def to_coords(storage: Storage, copy: bool) -> tuple[tuple[Array, ...], Array]:
    """The entries that differ from the fill, in C order, with 64-bit coordinates if copied."""
    stored, values = entries(storage, drop_fill=True)
    coords = list(stored)
    if storage.format.order != tuple(range(len(coords))):
        coords, values = sort_entries(storage.shape, coords, values)
    if copy:
        coords = [column.astype(np.int64, copy=False) for column in coords]
    *coords, values = _released([*coords, values], storage, copy)
    return tuple(coords), values


def to_scipy(storage: Storage, layout: str | None, copy: bool) -> Any:
    """A canonical SciPy array without stored zeros."""
    import scipy.sparse

    shape = storage.shape
    if storage.fill != 0:
        raise TensorError(
            f"SciPy's unstored entries are zero, but this tensor's are {storage.fill}. "
            "Use to_numpy(), to_coords() or to_sparse()."
        )
    if not shape:
        raise TensorError("SciPy has no sparse scalars. Use item().")
    if layout is None:
        affordable = shape[0] <= max(_ROWS_ALWAYS_AFFORDABLE, 8 * storage.stored)
        layout = "csr" if len(shape) == 2 and (affordable or storage.format == CSR) else "coo"
    if layout == "coo":
        coords, values = to_coords(storage, copy)
        result = scipy.sparse.coo_array((values, coords), shape=shape)
    elif layout in ("csr", "csc"):
        matrix = _without_fills(storage, parse_format(layout, len(shape)))
        _, positions, coordinates = matrix.levels[1]
        parts = _released([matrix.values, coordinates, positions], storage, copy)
        kind = scipy.sparse.csc_array if matrix.format == CSC else scipy.sparse.csr_array
        result = kind(tuple(parts), shape=shape)
    else:
        raise TensorError(f"to_scipy() gives 'csr', 'csc' or 'coo', not {layout!r}.")
    result.has_canonical_format = True
    return result


def to_sparse(storage: Storage) -> Any:
    """A pydata/sparse `COO` array with the same fill."""
    try:
        import sparse
    except ImportError as error:
        raise BackendError("to_sparse() needs pydata/sparse: pip install sparse") from error
    coords, values = to_coords(storage, copy=True)
    stacked = np.array(coords, np.intp).reshape(len(coords), len(values))
    canonical = {"sorted": True, "has_duplicates": False}
    try:
        return sparse.COO(stacked, values, storage.shape, fill_value=storage.fill, **canonical)
    except ValueError as error:
        raise TensorError(
            f"pydata/sparse refuses this tensor ({error}). Use to_coords()."
        ) from error


def _without_fills(storage: Storage, format: Format) -> Storage:
    """The tensor in a sparse format, without stored fills and without a cached layout's buffers."""
    matrix = storage.converted(format)
    if matrix.nnz < matrix.stored:
        coords, values = entries(matrix, drop_fill=True)
        return assemble(matrix.shape, format, coords, values, matrix.fill, is_sorted=True)
    if format != storage.format and storage.has_layout(format):
        return matrix.copy(only_shared_with=storage.layout(format).buffers())
    return matrix


def _released(arrays: list[Array], owner: Storage, copy: bool) -> list[Array]:
    """The arrays, with those that are the owner's own copied or made read-only."""
    buffers = owner.buffers()
    protect = np.copy if copy else _read_only
    return [
        protect(array) if any(np.may_share_memory(array, own) for own in buffers) else array
        for array in arrays
    ]


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
