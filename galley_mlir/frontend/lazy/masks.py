"""NumPy's functions that find the entries which are not zero, and select by them.

Their shapes depend on values, so each computes its condition at once.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.graph import View
from galley_mlir.frontend.lazy.indexing import take
from galley_mlir.frontend.lazy.known import nonzero_now, own_view
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.storage.levels import child_slots
from galley_mlir.storage.values import Array


def nonzero(x: Any) -> tuple[View, ...]:
    shapes.at_least(x, 1, "nonzero")
    return tuple(map(own_view, nonzero_now(x, "nonzero")))


def where(condition: Any, x: Any = None, y: Any = None) -> View | tuple[View, ...]:
    if (x is None) != (y is None):
        raise ProgramError("where takes both x and y, or neither")
    return nonzero(condition) if x is None else each.where(condition, x, y)


def argwhere(x: Any) -> View:
    if not as_view(x).ndim:
        return own_view(np.empty((_offsets(x, "argwhere").size, 0), np.int64))
    columns: tuple[Any, ...] = nonzero_now(x, "argwhere")
    if isinstance(columns[0], View):
        return shapes.stack(columns, 1)
    return own_view(np.transpose(columns))


def flatnonzero(x: Any) -> View:
    return own_view(_offsets(x, "flatnonzero"))


def compress(condition: Any, x: Any, axis: int | None = None) -> View:
    if len(shape := as_view(condition).shape) != 1:
        raise ProgramError(f"the condition of compress must be a vector, not of shape {shape}")
    return take(x, _offsets(condition, "compress"), axis)


def extract(condition: Any, x: Any) -> View:
    return take(x, _offsets(condition, "extract"))


def _offsets(x: Any, what: str) -> Array | View:
    """Where the entries that are not zero lie in the flattened array."""
    view = as_view(x)
    if view.size >= 2**63:
        raise ProgramError(f"the shape {view.shape} is too large for {what}; use np.nonzero")
    offsets, *others = nonzero_now(x, what)
    for extent, column in zip(view.shape[1:], others, strict=True):
        if isinstance(offsets, View) or isinstance(column, View):
            offsets = each.add(each.multiply(offsets, extent), column)
        else:
            offsets = child_slots(offsets, extent, column)
    return offsets
