"""Reading the sparse arrays of SciPy and pydata/sparse.

Their flags are not trusted and their own converters are not called, since those run native code
over unchecked indices.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.storage import validate
from galley_mlir.storage.assemble import assemble, unravel
from galley_mlir.storage.formats import CSC, CSR, sparse_format
from galley_mlir.storage.levels import INT64_MAX, Level, walk_tree
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.ordering import FEWEST_ENTRIES, sorted_and_summed
from galley_mlir.storage.sorts.sorting import inspect_order
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import Checker, check_compressed_with_numpy, corrupt, plain_array
from galley_mlir.storage.values import ZEROS, Array, DType, cast_fill, supported_dtype

_SPARSE_VECTOR = Format((COMPRESSED,), (0,))


def read_scipy(matrix: Any, name: str, check: Checker) -> Storage:
    """Read any SciPy sparse array or matrix. Canonical CSR and CSC keep their buffers."""
    layout = matrix.format
    if layout in ("csr", "csc"):
        return read_compressed(
            layout, matrix.shape, matrix.indptr, matrix.indices, matrix.data, name, check
        )
    shape = validate.checked_shape(matrix.shape, name)
    match layout:
        case "coo":
            return read_coordinates(shape, matrix.coords, matrix.data, name)
        case "bsr":
            return read_blocks(shape, matrix.indptr, matrix.indices, matrix.data, name)
        case "dia":
            return read_diagonals(shape, matrix.offsets, matrix.data, name)
        case "dok":
            return _read_dictionary(shape, dict(matrix.items()), matrix.dtype, name)
        case "lil":
            return _read_row_lists(shape, matrix, name)
    raise TensorError(f"{name} has the unknown format {layout!r}. Convert it with .tocoo().")


def read_pydata(array: Any, name: str, check: Checker) -> Storage:
    """Read a pydata/sparse array, with its fill value."""
    shape, fill = validate.checked_shape(array.shape, name), array.fill_value
    if hasattr(array, "compressed_axes"):
        parts = (array.compressed_axes, array.indptr, array.indices, array.data)
        return read_gcxs(shape, *parts, name, fill, check)
    if isinstance(array.data, dict):
        return _read_dictionary(shape, array.data, array.dtype, name, fill)
    return read_coordinates(shape, array.coords, array.data, name, fill)


def read_coordinates(
    shape: tuple[int, ...], coords: Sequence[Any], data: Any, name: str, fill: Any = None
) -> Storage:
    """Read entries in any order. Duplicates are summed."""
    values = validate.checked_values(data, name)
    columns = validate.checked_coords(coords, shape, len(values), name)
    fill = ZEROS[values.dtype] if fill is None else cast_fill(fill, values.dtype)
    format = sparse_format(shape, len(values))
    if len(values) < FEWEST_ENTRIES or not shape:
        return assemble(shape, format, columns, values, fill, is_unique=False)
    is_sorted, is_unique = inspect_order(columns)
    if not is_sorted:
        size = sum(array.nbytes for array in (values, *columns))
        require_memory(2 * size, "Sorting the entries", "Free some memory.")
        columns, values = sorted_and_summed(shape, columns, values, 1, in_place=False)
    is_unique = is_unique or not is_sorted
    return assemble(shape, format, columns, values, fill, is_sorted=True, is_unique=is_unique)


def read_compressed(
    layout: str,
    shape: tuple[int, ...],
    indptr: Any,
    indices: Any,
    data: Any,
    name: str,
    check: Checker = check_compressed_with_numpy,
) -> Storage:
    """Read the three arrays of a `"csr"` or `"csc"` matrix, or of a CSR vector."""
    if len(shape) == 2:
        shape = (int(shape[0]), int(shape[1]))
        format, (parents, size) = (CSR, shape) if layout == "csr" else (CSC, shape[::-1])
    elif len(shape) == 1:
        shape = (int(shape[0]),)
        format, parents, size = _SPARSE_VECTOR, 1, shape[0]
    else:
        raise corrupt(name, f"a {layout} array cannot have the shape {shape}")
    level, is_canonical = validate.checked_level(indptr, indices, parents, size, name, check)
    values = validate.checked_values(data, name)
    if len(values) != len(indices):
        raise corrupt(name, f"it has {len(indices)} indices but {len(values)} values")
    if len(values) > len(level.coordinates):
        values = values[: len(level.coordinates)]
    levels = (Level(parents), level) if len(shape) == 2 else (level,)
    fill = ZEROS[values.dtype]
    if is_canonical:
        return Storage(shape, format, levels, values, fill, True)
    columns = walk_tree(levels, values)
    coords = [columns[depth] for depth in format.order]
    return assemble(shape, format, coords, values, fill, is_unique=False)


def read_blocks(shape: tuple[int, ...], indptr: Any, indices: Any, data: Any, name: str) -> Storage:
    """Read SciPy's BSR format."""
    blocks = plain_array(data, name)
    if len(shape) != 2 or blocks.ndim != 3 or 0 in blocks.shape[1:]:
        raise corrupt(name, f"its blocks have the shape {blocks.shape}")
    _, height, width = blocks.shape
    if shape[0] % height or shape[1] % width:
        raise corrupt(name, f"blocks of {height} x {width} do not tile its shape")
    grid = (shape[0] // height, shape[1] // width)
    level, _ = validate.checked_level(indptr, indices, *grid, name, check_compressed_with_numpy)
    if len(blocks) != len(indices):
        raise corrupt(name, f"it has {len(indices)} indices but {len(blocks)} blocks")
    values = blocks[: len(level.coordinates)].reshape(-1)
    levels = (Level(grid[0]), level, Level(height), Level(width))
    block_rows, block_columns, rows, columns = walk_tree(levels, values)
    coords = (block_rows * np.int64(height) + rows, block_columns * np.int64(width) + columns)
    return read_coordinates(shape, coords, values, name)


def read_diagonals(shape: tuple[int, ...], offsets: Any, data: Any, name: str) -> Storage:
    """Read SciPy's DIA format. Its zeros are padding, as they are to SciPy."""
    offsets, diagonals = validate.index_vector(offsets, name), plain_array(data, name)
    if len(shape) != 2 or diagonals.ndim != 2 or len(diagonals) != len(offsets):
        raise corrupt(name, f"it has {len(offsets)} offsets for data of shape {diagonals.shape}")
    supported_dtype(diagonals.dtype, name)
    which, columns = diagonals[:, : shape[1]].nonzero()
    rows = columns - offsets[which]
    inside = (rows >= 0) & (rows < shape[0])
    which, rows, columns = which[inside], rows[inside], columns[inside]
    return read_coordinates(shape, (rows, columns), diagonals[which, columns], name)


def read_gcxs(
    shape: tuple[int, ...],
    axes: Any,
    indptr: Any,
    indices: Any,
    data: Any,
    name: str,
    fill: Any,
    check: Checker = check_compressed_with_numpy,
) -> Storage:
    """Read pydata's GCXS: a CSR matrix with rows over `axes` and columns over the rest."""
    if len(shape) < 2:
        return read_coordinates(shape, [indices][: len(shape)], data, name, fill)
    outer = validate.index_vector(axes, name).tolist()
    inner = [axis for axis in range(len(shape)) if axis not in outer]
    if len(outer) + len(inner) != len(shape):
        raise corrupt(name, f"its compressed axes are {outer}")
    sizes = [[shape[axis] for axis in part] for part in (outer, inner)]
    flat_shape = tuple(min(math.prod(part), INT64_MAX) for part in sizes)
    flat = read_compressed("csr", flat_shape, indptr, indices, data, name, check)
    fill = cast_fill(fill, flat.dtype)
    if len(shape) == 2 and len(outer) == 1:
        return Storage(shape, CSC if outer[0] else CSR, flat.levels, flat.values, fill, True)
    rows, columns = walk_tree(flat.levels, flat.values)
    found, order = unravel(rows, sizes[0]) + unravel(columns, sizes[1]), outer + inner
    return read_coordinates(shape, [found[k] for k in np.argsort(order)], flat.values, name, fill)


def _read_dictionary(
    shape: tuple[int, ...], items: Mapping[Any, Any], dtype: DType, name: str, fill: Any = None
) -> Storage:
    keys = plain_array(list(items), name)
    if keys.size != len(items) * len(shape):
        raise corrupt(name, f"its keys are not {len(shape)} coordinates each")
    coords = list(keys.reshape(len(items), len(shape)).T)
    return read_coordinates(shape, coords, _typed(list(items.values()), dtype, name), name, fill)


def _read_row_lists(shape: tuple[int, ...], matrix: Any, name: str) -> Storage:
    try:
        lengths = [len(row) for row in matrix.rows]
        is_paired = lengths == [len(row) for row in matrix.data]
    except TypeError:
        is_paired = False
    if not is_paired:
        raise corrupt(name, "its lists of columns and of values differ in length")
    columns, values = (list(itertools.chain.from_iterable(x)) for x in (matrix.rows, matrix.data))
    coords = (np.arange(len(lengths)).repeat(lengths), columns)
    return read_coordinates(shape, coords, _typed(values, matrix.dtype, name), name)


def _typed(values: list[Any], dtype: DType, name: str) -> Array:
    dtype = supported_dtype(np.dtype(dtype), name)
    try:
        return np.array(values, dtype)
    except (ValueError, TypeError, OverflowError) as error:
        raise corrupt(name, f"its values are not all {dtype}") from error
