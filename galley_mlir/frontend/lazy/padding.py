"""`numpy.pad`, as a concatenation of an array with its margins."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.graph import View
from galley_mlir.frontend.lazy.indexing import getitem, take
from galley_mlir.frontend.lazy.operands import as_axis, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.values import Array

_MODES = ("constant", "empty", "edge", "wrap", "reflect", "symmetric")


def pad(
    x: Any,
    pad_width: Any,
    mode: Any = "constant",
    *,
    constant_values: Any = 0,
    reflect_type: str = "even",
) -> View:
    if mode not in _MODES or reflect_type != "even":
        raise UnsupportedError(
            f"pad on lazy or sparse arrays has the modes {', '.join(_MODES)}, and only even "
            "reflections; for others, convert the array with .to_numpy()"
        )
    view = as_view(x)
    for axis, widths in enumerate(_widths(pad_width, view.ndim)):
        parts = []
        for side, width in enumerate(widths):
            shape = (*view.shape[:axis], width, *view.shape[axis + 1 :])
            if mode in ("constant", "empty") or not width:
                value = each.astype(_constant(constant_values, view.ndim, axis, side), view.dtype)
                parts.append(shapes.broadcast_to(value, shape))
            else:
                parts.append(take(view, _margin(mode, view.shape[axis], side, width), axis))
        view = shapes.concat([parts[0], view, parts[1]], axis)
    return view


def _widths(given: Any, ndim: int) -> list[list[int]]:
    """The widths before and after each dimension."""
    if isinstance(given, dict):
        by_axis = {as_axis(axis, ndim): _widths(widths, 1)[0] for axis, widths in given.items()}
        return [by_axis.get(axis, [0, 0]) for axis in range(ndim)]
    try:
        widths = np.broadcast_to(given, (ndim, 2))
    except ValueError:
        raise ProgramError(
            f"pad_width must be a number, a pair, or a pair for each of {ndim} dimensions"
        ) from None
    if widths.dtype.kind not in "iu" or (widths < 0).any():
        raise ProgramError("pad_width must hold integers that are known now, and not negative")
    return widths.tolist()


def _constant(given: Any, ndim: int, axis: int, side: int) -> View:
    """The value on one side of an axis. `given` broadcasts to a pair for each dimension."""
    values = as_view(given)
    if not values.ndim:
        return values
    pairs = shapes.broadcast_to(values, (ndim, 2))
    if isinstance(given, View):
        return getitem(pairs, (axis, side))
    return as_view(np.broadcast_to(given, pairs.shape)[axis, side].item())


def _margin(mode: str, extent: int, side: int, width: int) -> Array:
    """The positions that a margin copies, before the array or after it."""
    if not extent:
        raise ProgramError(f"an empty axis has nothing to copy in mode {mode!r}; use 'constant'")
    require_memory(width * 32, "pad", "Pad less.")
    places = np.arange(extent, extent + width) if side else np.arange(-width, 0)
    if mode == "edge" or extent == 1:
        return places.clip(0, extent - 1)
    if mode == "wrap":
        return places % extent
    # A symmetric margin repeats the entry at which it turns, and a reflected one does not.
    mirror = 2 * extent - 1 if mode == "symmetric" else 2 * extent - 2
    places %= mirror + (mode == "symmetric")
    return np.minimum(places, mirror - places)
