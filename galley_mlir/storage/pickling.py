"""A tensor's pickled state: plain types and arrays under a version, checked when it is read."""

from __future__ import annotations

from typing import Any

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON, Format
from galley_mlir.storage import validate
from galley_mlir.storage.formats import parse_format
from galley_mlir.storage.levels import INT32, INT32_MAX, INT64, Level, with_index_dtype
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import Checker, check_compressed_with_numpy, corrupt
from galley_mlir.storage.values import cast_fill
from galley_mlir.versioned import reading

VERSION = 1
_NAME = "The pickled Tensor"


def state_of(storage: Storage) -> dict[str, Any]:
    """The state of a storage, without its caches. Singleton levels are written as compressed."""
    tree = storage.converted(_without_singletons(storage.format))
    return {
        "version": VERSION,
        "shape": storage.shape,
        "levels": storage.format.levels,
        "order": storage.format.order,
        "indices": [(level.positions, level.coordinates) for level in tree.levels],
        "values": tree.values,
        "fill": storage.fill,
        "given_sparse": storage.given_sparse,
        "counts_as_sparse": storage.counts_as_sparse,
    }


def storage_from(state: Any, check: Checker = check_compressed_with_numpy) -> Storage:
    """The persistent storage that `state_of` described."""
    with reading(state, _NAME, VERSION, TensorError):
        return _read(state, check)


def _read(state: dict[str, Any], check: Checker) -> Storage:
    shape = validate.checked_shape(state["shape"], _NAME)
    format = parse_format((state["levels"], state["order"]), len(shape))
    values = validate.checked_values(state["values"], _NAME)
    levels = []
    nodes = 1
    for kind, dimension, (positions, coordinates) in zip(*format, state["indices"], strict=True):
        size = shape[dimension]
        if kind == DENSE:
            levels.append(Level(size))
            nodes *= size
            continue
        level, in_order = validate.checked_level(positions, coordinates, nodes, size, _NAME, check)
        if not in_order:
            raise corrupt(_NAME, "its coordinates are out of order")
        levels.append(level)
        nodes = len(level.coordinates)
    if nodes != len(values):
        raise corrupt(_NAME, f"it has {len(values)} values for {nodes} entries")
    is_wide = max((0, *shape)) > INT32_MAX or any(
        level.positions is not None and level.positions.dtype == INT64 for level in levels
    )
    tree = with_index_dtype(levels, INT64 if is_wide else INT32)
    fill, given_sparse = cast_fill(state["fill"], values.dtype), bool(state["given_sparse"])
    storage = Storage(shape, _without_singletons(format), tree, values, fill, given_sparse)
    counts = state.get("counts_as_sparse")  # which the first release lacks
    storage.persistent, storage.counts_as_sparse = True, None if counts is None else bool(counts)
    return storage.converted(format)


def _without_singletons(format: Format) -> Format:
    kinds = tuple(COMPRESSED if kind == SINGLETON else kind for kind in format.levels)
    return Format(kinds, format.order)
