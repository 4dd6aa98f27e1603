"""Conversion between formats, each by the cheapest route that applies."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON, Format
from galley_mlir.storage import aligned
from galley_mlir.storage import levels as trees
from galley_mlir.storage.buffers import Buffers
from galley_mlir.storage.levels import Level, Tree, index_dtype_for
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.values import Array, differs, filled

_COUNTING_TRANSPOSE_FROM = 2000
"""With fewer entries than this, a sort is done before SciPy has built its objects."""


def convert(source: Buffers, target: Format) -> Tree:
    """The levels and values of the same tensor in the target format."""
    return _route(source, target)(source, target)


def _route(source: Buffers, target: Format) -> Callable[[Buffers, Format], Tree]:
    kinds, order = source.format
    if SINGLETON in kinds or SINGLETON in target.levels:
        return _to_dense if target.is_dense else _rebuild
    was_dense = [kind == DENSE for kind in kinds]
    is_dense = [kind == DENSE for kind in target.levels]
    if order == target.order and was_dense == is_dense:
        return _relabel
    if all(is_dense):
        return _to_dense
    if len(kinds) < 2 or was_dense[1] or was_dense[1:] != is_dense[1:]:
        return _rebuild
    if order == target.order:
        return _switch_first_level
    is_large = source.stored >= max(_COUNTING_TRANSPOSE_FROM, source.levels[1].size // 4)
    return _transpose_matrix if len(kinds) == 2 and is_large else _rebuild


def _relabel(source: Buffers, target: Format) -> Tree:
    """Compressed, bytemap and hash levels have the same arrays."""
    return source.levels, source.values


def _to_dense(source: Buffers, target: Format) -> Tree:
    levels = tuple([Level(source.shape[dimension]) for dimension in target.order])
    if len(levels) == 1 and source.stored == source.shape[0]:
        return levels, source.values
    return levels, dense_values(source, target.order)


def _switch_first_level(source: Buffers, target: Format) -> Tree:
    return _with_first_level(source.levels, target.levels[0]), source.values


def _compress_vector(source: Buffers) -> Tree:
    """A dense vector as a compressed one: a fast path, as an iteration does it at every step."""
    values, size = source.values, source.stored
    require_memory(source.nnz * 20, "Listing the tensor's entries", "Keep it dense.")
    is_mask = values.dtype.kind == "b" and not source.fill
    (found,) = (values if is_mask else differs(values, source.fill)).nonzero()
    dtype = index_dtype_for(size)
    level = Level(size, np.array([0, len(found)], dtype), found.astype(dtype))
    return (level,), values[found]


def conversion_bytes(source: Buffers, target: Format) -> int:
    """An upper bound on the memory that `convert` holds at once, its result included."""
    route = _route(source, target)
    if route is _relabel:
        return 0
    sizes = [source.shape[dimension] for dimension in target.order]
    item = source.dtype.itemsize
    index = max(source.index_dtype.itemsize, index_dtype_for(max(source.stored, *sizes)).itemsize)
    if source.format.is_dense and route is _to_dense:
        return source.stored * item
    upper = sum(len(level.positions) for level in source.levels if level.positions is not None)
    if route is _switch_first_level:
        return 32 * upper + (sizes[0] + 1) * index * (target.levels[0] == DENSE)
    if route is _transpose_matrix:
        return source.stored * (item + 3 * index) + 32 * (sizes[0] + 1)
    padded = _is_padded(source)
    count = source.nnz if padded else source.stored
    total = 3 * source.stored * padded + upper * (16 + index * len(sizes))
    if route is _to_dense:
        return total + math.prod(sizes) * item + count * (24 + item + 2 * index * len(sizes))
    nodes = 1
    for kind, size in zip(target.levels, sizes, strict=True):
        if kind == DENSE:
            nodes *= size
        else:
            total += 16 * (nodes + 1)
            nodes = nodes if kind == SINGLETON and nodes > count else min(nodes * size, count)
    return total + nodes * item + count * (32 + 2 * item + 3 * index * len(sizes))


def dense_view(source: Buffers) -> Array:
    """The values of an all-dense storage as an array of its shape, without a copy."""
    order = source.format.order
    stored = shaped(source.values, [level.size for level in source.levels])
    return stored.transpose(sorted(range(len(order)), key=order.__getitem__))


def shaped(values: Array, shape: list[int] | tuple[int, ...]) -> Array:
    """`values.reshape(shape)`, with a `TensorError` for a shape that is beyond NumPy."""
    try:
        return values.reshape(shape)
    except ValueError as error:
        raise TensorError(
            f"NumPy has no array of shape {tuple(shape)}. Use to_coords() or a sparse format."
        ) from error


def dense_values(source: Buffers, order: tuple[int, ...]) -> Array:
    """Every value of the tensor in a new flat array, with the dimensions nested in `order`."""
    if source.format.is_dense and source.stored:
        require_memory(source.values.nbytes, "A copy of the dense tensor", "Free some memory.")
        return aligned.flat_copy(dense_view(source).transpose(order))
    values = filled(math.prod(source.shape), source.fill)
    if len(order) == 1 and source.stored:
        values[source.levels[0].coordinates.astype(np.intp)] = source.values
    elif source.stored:
        columns, stored = entries_in(source, order, _is_padded(source))
        slots = columns[0]
        for dimension, column in zip(order[1:], columns[1:], strict=True):
            slots = trees.child_slots(slots, source.shape[dimension], column)
        values[slots] = stored
    return values


def _is_padded(source: Buffers) -> bool:
    """Whether the format itself forces fills to be stored."""
    kinds = [kind for kind in source.format.levels if kind != SINGLETON]
    return not kinds or kinds[-1] == DENSE


def entries_in(source: Buffers, order: Sequence[int], drop_fill: bool) -> tuple[list[Array], Array]:
    """The entries in stored order, with their columns arranged as `order`."""
    if drop_fill:
        columns, values = trees.walk_differing(source.levels, source.values, source.fill)
    else:
        columns, values = trees.walk_tree(source.levels, source.values), source.values
    return [columns[source.format.order.index(dimension)] for dimension in order], values


def _rebuild(source: Buffers, target: Format) -> Tree:
    """List the entries, sort them, and build a new tree."""
    if target.levels == (COMPRESSED,) and source.format.is_dense:
        return _compress_vector(source)
    order = target.order
    if source.stored > 1 << 20:
        size = conversion_bytes(source, target) // 2
        require_memory(size, "Converting the tensor", "Keep its format.")
    columns, values = entries_in(source, order, _is_padded(source))
    sizes = [source.shape[dimension] for dimension in order]
    if order != source.format.order:
        # A stable sort leaves the trailing dimensions in order if they are so already.
        leading = next(
            count
            for count in range(1, len(order))
            if order[count:] == tuple(d for d in source.format.order if d not in order[:count])
        )
        columns, values = sort_entries(sizes, columns, values, leading)
    return trees.build_tree(target.levels, sizes, columns, values, source.fill)


def _with_first_level(levels: tuple[Level, ...], kind: str) -> tuple[Level, ...]:
    """Switch the first level between dense and sparse. The second is sparse and keeps its data."""
    first, second, *rest = levels
    if (kind == DENSE) == (first.coordinates is None):
        return levels
    dtype = second.positions.dtype
    if kind == DENSE:
        positions = filled(first.size + 1, dtype.type(0))
        positions[1:][first.coordinates] = np.diff(second.positions)
        np.cumsum(positions, out=positions)
        first = Level(first.size)
    else:
        occupied = (second.positions[1:] != second.positions[:-1]).nonzero()[0]
        positions = np.append(second.positions[occupied], second.positions[-1])
        first = Level(first.size, np.array([0, len(occupied)], dtype), occupied.astype(dtype))
    return (first, second._replace(positions=positions), *rest)


def _transpose_matrix(source: Buffers, target: Format) -> Tree:
    """The matrix with its levels swapped, by SciPy's counting sort."""
    from scipy.sparse import csr_array

    rows, columns = source.levels
    require_memory(source.nbytes, "Transposing the matrix", "Free some memory.")
    shape = (len(columns.positions) - 1, columns.size)
    flipped = csr_array((source.values, columns.coordinates, columns.positions), shape).tocsc()
    coordinates = flipped.indices if rows.coordinates is None else rows.coordinates[flipped.indices]
    swapped = (Level(columns.size), Level(rows.size, flipped.indptr, coordinates))
    levels = trees.with_index_dtype(swapped, source.index_dtype)
    return _with_first_level(levels, target.levels[0]), flipped.data.view(source.dtype)
