"""Values that are needed while a graph is built, because a shape depends on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy.graph import LazyBase, View
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.export import to_coords
from galley_mlir.storage.held import is_held
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

Compute = Callable[[View, str], Storage]
"""Runs a view's program, or raises an error with the given message if `jit` is tracing."""

_compute: Compute


def compute_with(compute: Compute) -> None:
    """Say how to run a program. `arrays` does as it loads, since the driver lies above here."""
    global _compute
    _compute = compute


def stored_now(x: Any, what: str, way_out: str = "") -> Storage:
    """The value of an operand on which the shape of `what`, such as "nonzero", depends.

    Inside `jit` only constants have one. The error for anything else names `way_out`, if given.
    """
    view = as_view(x)
    if not isinstance(x, View | LazyBase):
        return as_storage(x, "An operand")
    return _compute(
        view,
        f"inside jit an array has no value yet, but the shape of {what} depends on values; "
        f"{way_out + ', or ' if way_out else ''}do this outside jit and pass the result in",
    )


def mask_now(x: Any, what: str) -> Storage:
    """The value of an array of which it only matters where it is zero, for the shape of `what`."""
    mask = each.astype(x, bool) if isinstance(x, View | LazyBase) else x
    return stored_now(mask, what, "keep the shape with np.where(mask, x, 0)")


def nonzero_now(x: Any, what: str) -> tuple[Array | View, ...]:
    """The coordinates of an array's entries that are not zero, in C order, for the shape of `what`.

    The cost follows the stored entries, unless the fill is not zero. Many coordinates of an array
    that Dask holds stay on its workers, as views.
    """
    if not is_held(stored := mask_now(x, what)):
        return _true_places(stored, what)
    from galley_mlir.storage.held.nonzero import nonzero_held

    found = nonzero_held(stored, partial(_true_places, what=what))
    return tuple(as_view(x) if is_held(x) else x.values for x in found)


def _true_places(stored: Storage, what: str) -> tuple[Array, ...]:
    if not stored.format.is_dense:
        if not stored.fill:
            return to_coords(stored, copy=True)[0]
        size = (math.prod(stored.shape) - stored.stored) * (1 + 8 * len(stored.shape))
        require_memory(size, f"Listing the places for {what}", "Its condition holds at the fill.")
    values = stored.values.astype(bool, copy=False)
    fill = np.bool_(stored.fill)
    flags = dense_array(Storage(stored.shape, stored.format, stored.levels, values, fill, False))
    if flags.size > 1 << 20:
        require_memory(
            int(np.count_nonzero(flags)) * 8 * flags.ndim, "Listing places", "Select less."
        )
    return np.atleast_1d(flags).nonzero()


def own_view(array: Array | View) -> View:
    """The view of an array that was made here, and which nobody will change."""
    if isinstance(array, View):
        return array
    storage = dense_storage(array)
    storage.persistent = True
    return as_view(storage)
