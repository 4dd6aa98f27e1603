"""Basic indexing, diagonals and `take`: choosing entries by their positions."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.creation import eye
from galley_mlir.frontend.lazy.graph import Shape, View, constant, node_of, rearranged, view_of
from galley_mlir.frontend.lazy.operands import as_axes, as_axis, as_integer, as_integers, as_view
from galley_mlir.frontend.lazy.refusals import IndexingError, UnsupportedError
from galley_mlir.frontend.selections import is_whole
from galley_mlir.ir import operators as ops
from galley_mlir.ir.rearrangements import Gather, Select, Stride
from galley_mlir.storage.keys import out_of_range


def select(view: View, picks: Sequence[int | Stride], shape: Shape) -> View:
    """The view of a `Select`. A dimension of `shape` that no stride reads is a broadcast."""
    by_axis = dict(zip(view.axes, picks, strict=True))
    numbers: dict[int, int] = {}
    own: list[int | Stride] = []
    for pick in (by_axis[axis] for axis in range(len(view.node.shape))):
        if isinstance(pick, int):
            own.append(pick)
        elif shape[pick.axis] == 1:
            own.append(pick.start)
        else:
            own.append(pick._replace(axis=numbers.setdefault(pick.axis, len(numbers))))
    action = Select(tuple(own), tuple(shape[d] for d in numbers))
    node = view.node if is_whole(action, view.node.shape) else rearranged(action, [view.node])
    return View(node, tuple(numbers.get(d) for d in range(len(shape))), shape)


def getitem(x: Any, key: Any) -> View:
    view = as_view(x)
    written = [_entry(entry) for entry in (key if isinstance(key, tuple) else (key,))]
    arrays = [entry for entry in written if isinstance(entry, View | np.ndarray)]
    if len(arrays) > 1:
        raise UnsupportedError(
            "indexing by several arrays at once is not supported; "
            "index one axis at a time, or multiply by a sparse mask of the wanted entries"
        )
    picks: list[int | Stride] = []
    shape: list[int] = []
    gathered = None
    for entry in _expanded(written, view.ndim):
        if entry is None:
            shape.append(1)
        elif isinstance(entry, int):
            picks.append(_position(entry, view.shape[len(picks)], len(picks)))
        else:
            if not isinstance(entry, slice):
                gathered, entry = len(shape), slice(None)
            chosen = _sliced(entry, view.shape[len(picks)])
            picks.append(Stride(len(shape), *((chosen.start, chosen.step) if chosen else ())))
            shape.append(len(chosen))
    result = select(view, picks, tuple(shape))
    return result if gathered is None else _gather(result, gathered, arrays[0], written)


def _entry(entry: Any) -> Any:
    if entry is None or entry is Ellipsis or isinstance(entry, slice | View):
        return entry
    if isinstance(entry, list | tuple | range):
        return np.asarray(entry, None if len(entry) else np.intp)
    if getattr(entry, "ndim", 0):
        is_known = isinstance(entry, np.ndarray) or (entry.dtype == bool and entry.ndim == 1)
        return np.asarray(entry) if is_known else as_view(entry)
    if isinstance(entry, bool | np.bool_) or not hasattr(entry, "__index__"):
        raise IndexingError(
            f"{entry!r} is no index; use integers, slices, None, ... or an array of integers"
        )
    return operator.index(entry)


def _expanded(entries: list[Any], ndim: int) -> list[Any]:
    """The entries of a key, with a full slice for each dimension that it leaves out."""
    dots = [k for k, entry in enumerate(entries) if entry is Ellipsis]
    missing = ndim - sum(entry is not None for entry in entries) + len(dots)
    if len(dots) > 1:
        raise IndexingError("an index can have only one ellipsis")
    if missing < 0:
        raise IndexingError(f"too many indices for an array of {ndim} dimensions")
    place = dots[0] if dots else len(entries)
    return [*entries[:place], *[slice(None)] * missing, *entries[place + 1 :]]


def _position(position: int, extent: int, axis: int) -> int:
    if not -extent <= position < extent:
        raise out_of_range(position, extent, axis)
    return position % extent


def _sliced(entry: slice, extent: int) -> range:
    try:
        return range(extent)[entry]
    except (TypeError, ValueError) as error:
        raise IndexingError(f"{entry} is not valid: {error}") from error


def _gather(view: View, axis: int, chosen: Any, written: list[Any]) -> View:
    """Index one axis by the array `chosen`, which is among the entries `written` in the key."""
    if chosen.dtype == bool:
        if isinstance(chosen, View) or chosen.ndim != 1:
            raise UnsupportedError(
                "indexing by this boolean array gives a shape that depends on its values; "
                "use np.where(mask, x, 0), or a NumPy vector of booleans"
            )
        if len(chosen) != view.shape[axis]:
            raise IndexingError(f"{len(chosen)} booleans index an extent of {view.shape[axis]}")
        chosen = np.flatnonzero(chosen)
    result = take(view, chosen, axis)
    # NumPy counts integers as arrays here, and puts the new axes first if they are not adjacent.
    places = [k for k, entry in enumerate(written) if isinstance(entry, int | View | np.ndarray)]
    if places[-1] - places[0] < len(places):
        return result
    return shapes.moveaxis(result, range(axis, axis + chosen.ndim), range(chosen.ndim))


def take(x: Any, indices: Any, axis: int | None = None) -> View:
    view = shapes.ravel(x) if axis is None else as_view(x)
    along = as_axis(axis or 0, view.ndim)
    if isinstance(indices, int | np.integer):
        return _along(view, along, int(indices))
    known = _entry(indices)
    chosen = as_view(known)
    if chosen.dtype.kind not in "iu":
        raise IndexingError(f"positions must be integers, not {chosen.dtype}")
    if isinstance(known, np.ndarray) and known.size:
        for end in (known.min(), known.max()):
            _position(int(end), view.shape[along], along)
    before, after = view.shape[:along], view.shape[along + 1 :]
    core = shapes.squeeze(view, [d for d, n in enumerate(view.shape) if n == 1 and d != along])
    place = sum(extent != 1 for extent in before)
    picks = tuple((d,) if d == place else d for d in range(core.ndim))
    action = Gather(picks, (*core.shape[:place], chosen.size, *core.shape[place + 1 :]))
    taken = view_of(rearranged(action, [node_of(core), node_of(shapes.ravel(chosen))]))
    return shapes.reshape(taken, (*before, *chosen.shape, *after))


def diagonal(x: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> View:
    view, shift = shapes.at_least(x, 2, "diagonal"), as_integer(offset, "offset")
    first, second = as_axes((axis1, axis2), view.ndim)
    others = [d for d in range(view.ndim) if d not in (first, second)]
    starts = {first: max(0, -shift), second: max(0, shift)}
    length = max(0, min(view.shape[d] - start for d, start in starts.items()))
    picks = [
        Stride(others.index(d)) if d in others else Stride(len(others), starts[d] if length else 0)
        for d in range(view.ndim)
    ]
    return select(view, picks, (*(view.shape[d] for d in others), length))


def diag(x: Any, k: int = 0) -> View:
    view, offset = as_view(x), as_integer(k, "k")
    if view.ndim == 2:
        return diagonal(view, offset)
    if view.ndim != 1:
        raise ProgramError(f"diag takes a vector or a matrix, not the shape {view.shape}")
    zero = constant(view.dtype.type(0))
    padded = shapes.concat([view, shapes.broadcast_to(zero, abs(offset))])
    spread = shapes.expand_dims(padded, 1 if offset >= 0 else 0)
    return each.where(eye(padded.size, k=offset, dtype=bool), spread, zero)


def _along(view: View, axis: int, entry: slice | int) -> View:
    return getitem(view, (*[slice(None)] * axis, entry))


def flip(x: Any, axis: Any = None) -> View:
    view = as_view(x)
    axes = as_axes(axis, view.ndim)
    return getitem(view, tuple(slice(None, None, -1 if d in axes else 1) for d in range(view.ndim)))


def unstack(x: Any, *, axis: int = 0) -> tuple[View, ...]:
    view = as_view(x)
    along = as_axis(axis, view.ndim)
    return tuple(_along(view, along, position) for position in range(view.shape[along]))


def roll(x: Any, shift: Any, axis: Any = None) -> View:
    view = as_view(x)
    if axis is None:
        return shapes.reshape(roll(shapes.ravel(view), shift, 0), view.shape)
    shifts, axes = as_integers(shift, "a shift"), as_integers(axis, "an axis")
    if len(shifts) != len(axes) and 1 not in (len(shifts), len(axes)):
        raise ProgramError("roll needs as many shifts as axes")
    for steps, d in np.broadcast(shifts, axes):
        along = as_axis(d, view.ndim)
        cut = -int(steps) % (view.shape[along] or 1)
        parts = [_along(view, along, part) for part in (slice(cut, None), slice(cut))]
        view = shapes.concat(parts, along)
    return view


def repeat(x: Any, repeats: Any, axis: int | None = None) -> View:
    view = shapes.ravel(x) if axis is None else as_view(x)
    along = as_axis(axis or 0, view.ndim)
    if isinstance(repeats, View):
        raise UnsupportedError("repeat needs its counts now; pass them as a NumPy array")
    try:
        chosen = np.repeat(np.arange(view.shape[along]), repeats)
    except ValueError as error:
        raise ProgramError(f"repeat: {error}") from error
    return take(view, chosen, along)


def diff(x: Any, n: int = 1, axis: int = -1) -> View:
    view = as_view(x)
    along = as_axis(axis, view.ndim)
    if as_integer(n, "n") < 0:
        raise ProgramError(f"the order of diff must not be negative, but is {n}")
    op = ops.NOT_EQUAL if view.dtype == ops.BOOL else ops.SUBTRACT
    for _ in range(n):
        view = each.apply(op, _along(view, along, slice(1, None)), _along(view, along, slice(-1)))
    return view
