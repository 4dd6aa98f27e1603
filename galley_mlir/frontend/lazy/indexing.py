"""NumPy's indexing, `take` and diagonals: choosing entries by their positions."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from galley_mlir.errors import IndexingError, ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.creation import eye
from galley_mlir.frontend.lazy.gathers import Key, as_key, gather, outermost_first
from galley_mlir.frontend.lazy.graph import Shape, View, constant, rearranged
from galley_mlir.frontend.lazy.known import mask_now, nonzero_now, stored_now
from galley_mlir.frontend.lazy.operands import (
    as_axes,
    as_axis,
    as_integer,
    as_integers,
    as_view,
    broadcast_shapes,
)
from galley_mlir.frontend.lazy.verbs.sorts import shortened
from galley_mlir.frontend.selections import is_whole
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE
from galley_mlir.ir.rearrangements import Select, Stride
from galley_mlir.storage.assemble import dense_array, unravel
from galley_mlir.storage.held import is_held
from galley_mlir.storage.keys import checked_keys, out_of_range, require_integers
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.selection.complement import without_places

_ALL = slice(None)
_MASKED = "a selection by a mask"
_MOST_LISTED = 2**26
"""A mask that selects more places does so by those that it leaves out."""
_LONGEST_KEY = 2**24
"""An axis that is longer is repeated by a reshape, which follows the entries, and not by keys."""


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
    return View(shortened(node), tuple(numbers.get(d) for d in range(len(shape))), shape)


def getitem(x: Any, key: Any) -> View:
    view = as_view(x)
    written = [_entry(entry) for entry in (key if isinstance(key, tuple) else (key,))]
    entries = _expanded(written, view.ndim)
    arrays = [entry for entry in written if hasattr(entry, "dtype")]
    if not arrays:
        return _basic(view, entries)
    if len(arrays) == 1 and _is_mask(arrays[0]) and math.prod(arrays[0].shape) > _MOST_LISTED:
        return _by_vast_mask(view, entries, written)
    return _advanced(view, entries, written)


def _entry(entry: Any) -> Any:
    """One part of a key: None, an ellipsis, a slice, an integer or an array."""
    if entry is None or entry is Ellipsis or isinstance(entry, slice | View):
        return entry
    if isinstance(entry, bool | list | tuple | range):
        return as_key(entry)
    if getattr(entry, "ndim", 0) or getattr(entry, "dtype", None) == ops.BOOL:
        return entry if isinstance(getattr(entry, "dtype", None), np.dtype) else as_key(entry)
    try:
        return operator.index(entry)
    except TypeError:
        raise IndexingError(
            f"{entry!r} is no index; use integers, slices, None, ... "
            "or arrays of integers or booleans"
        ) from None


def _is_mask(entry: Any) -> bool:
    return hasattr(entry, "dtype") and entry.dtype.kind == "b"


def _expanded(entries: list[Any], ndim: int) -> list[Any]:
    """The entries of a key, with a full slice for each dimension that it leaves out."""
    place, missing = None, ndim
    for k, entry in enumerate(entries):
        if entry is Ellipsis:
            if place is not None:
                raise IndexingError("an index can have only one ellipsis")
            place = k
        elif entry is not None:
            missing -= entry.ndim if _is_mask(entry) else 1
    if missing < 0:
        raise IndexingError(f"too many indices for an array of {ndim} dimensions")
    place = len(entries) if place is None else place
    return [*entries[:place], *[_ALL] * missing, *entries[place + 1 :]]


def _basic(view: View, entries: Sequence[slice | int | None]) -> View:
    """Index by a slice or a position for each dimension, with None for each new one."""
    picks: list[int | Stride] = []
    shape: list[int] = []
    for entry in entries:
        if entry is None:
            shape.append(1)
            continue
        extent = view.shape[len(picks)]
        if isinstance(entry, slice):
            chosen = _sliced(entry, extent)
            picks.append(Stride(len(shape), *((chosen.start, chosen.step) if chosen else ())))
            shape.append(len(chosen))
        elif -extent <= entry < extent:
            picks.append(entry % extent)
        else:
            raise out_of_range(entry, extent, len(picks))
    return select(view, picks, tuple(shape))


def _sliced(entry: slice, extent: int) -> range:
    try:
        return range(extent)[entry]
    except (TypeError, ValueError) as error:
        raise IndexingError(f"{entry} is not valid: {error}") from error


def _advanced(view: View, entries: list[Any], written: list[Any]) -> View:
    """Index by a key that has arrays. They broadcast to one block of the result's axes."""
    keys: dict[int, Key] = {}
    slices: dict[int, slice] = {}
    plain: list[int | None] = []  # for each other axis of the result, the dimension that it reads
    blocks: list[Shape] = []
    start = None
    for entry in entries:
        d = len(keys) + len(slices)
        if entry is None:
            plain.append(None)
        elif isinstance(entry, slice):
            plain.append(d)
            slices[d] = entry
        else:
            start = len(plain) if start is None else start
            own, block = _keys_of(entry, view.shape, d)
            keys.update(enumerate(own, d))
            blocks.append(block)
    block = _block(blocks)
    # NumPy counts integers as arrays here, and puts the block first if they are not adjacent.
    places = [k for k, x in enumerate(written) if isinstance(x, int) or hasattr(x, "dtype")]
    start = start if start and places[-1] - places[0] < len(places) else 0
    if 0 in block:
        keys = dict.fromkeys(keys, np.empty(block, INDEX_DTYPE))  # NumPy checks none of them
    if later := {d: entry for d, entry in slices.items() if entry != _ALL}:
        early = _early_slices(view, keys, block)
        view = _basic(view, [later.pop(d, _ALL) if d in early else _ALL for d in range(view.ndim)])
    shape = [1 if d is None else view.shape[d] for d in plain]
    shape[start:start] = block
    axes = {d: k + len(block) * (k >= start) for k, d in enumerate(plain) if d is not None}
    picks = [keys[d] if d in keys else axes[d] for d in range(view.ndim)]
    result = gather(view, picks, tuple(shape), start + len(block))
    by_axis = {axes[d]: entry for d, entry in later.items()}
    return _basic(result, [by_axis.get(k, _ALL) for k in range(len(shape))]) if later else result


def _by_vast_mask(view: View, entries: list[Any], written: list[Any]) -> View:
    """Index by one mask. If it is true at its fill, the array is computed, and the rest cut out."""
    at = next(k for k, entry in enumerate(entries) if _is_mask(entry))
    mask, d = mask_now(entries[at], _MASKED), sum(entry is not None for entry in entries[:at])
    end = d + len(mask.shape)
    has_holes = mask.fill and not mask.format.is_dense and mask.shape == view.shape[d:end]
    listed = [*entries[:at], as_view(mask), *entries[at + 1 :]]
    if not has_holes or is_held(mask) or any(isinstance(entry, int) for entry in entries):
        return _advanced(view, listed, written)
    (holes,) = nonzero_now(each.equal(shapes.ravel(mask), False), _MASKED)
    merged = shapes.reshape(view, (*view.shape[:d], math.prod(mask.shape), *view.shape[end:]))
    source = stored_now(merged, _MASKED)
    if is_held(source) or isinstance(holes, View):
        return _advanced(view, listed, written)
    rest = without_places(source, d, holes)
    rest.persistent = True
    return _basic(as_view(rest), [*entries[:at], _ALL, *entries[at + 1 :]])


def _keys_of(entry: Any, shape: Shape, d: int) -> tuple[Sequence[Key], Shape]:
    """The keys by which an array or an integer reads dimensions from `d` on, and their shape."""
    if isinstance(entry, int) and not -shape[d] <= entry < shape[d]:
        raise out_of_range(entry, shape[d], d)
    if not _is_mask(entry):
        key = as_key(entry)
        return [key], key.shape
    if not entry.ndim:
        return [], (int(dense_array(stored_now(entry, _MASKED))),)
    if entry.shape != (extents := shape[d : d + entry.ndim]) and entry.shape != (0,):
        raise IndexingError(
            f"a mask of shape {entry.shape} cannot index the extents {extents}; give it those"
        )
    keys = nonzero_now(entry, _MASKED)
    return keys, keys[0].shape


def _block(shapes_of_keys: Sequence[Shape]) -> Shape:
    if len(shapes_of_keys) == 1:
        return shapes_of_keys[0]
    try:
        return broadcast_shapes(*shapes_of_keys)
    except ProgramError as error:
        raise IndexingError(
            f"as indices, {error}; for every combination of them, use np.ix_"
        ) from None


def _early_slices(view: View, keys: dict[int, Key], block: Shape) -> list[int]:
    """The dimensions that are sliced before the gather, so that neither step reads everything."""
    order = outermost_first(view)
    if not keys or math.prod(block) > math.prod(view.shape[d] for d in keys):
        return order
    return order[: min(map(order.index, keys))]


def take(x: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> View:
    view, key = as_view(x), as_key(indices)
    view = shapes.with_rank(view, 1)
    if axis is None and view.ndim > 1:
        keys = _unravelled(_in_mode(key, view.size, mode), view.shape)
        return gather(view, keys, key.shape, key.ndim)
    along = as_axis(axis or 0, view.ndim)
    key = _in_mode(key, view.shape[along], mode)
    return _along(view, along, key if key.ndim or isinstance(key, View) else int(key))


def _in_mode(key: Key, extent: int, mode: str) -> Key:
    """The key, wrapped or clipped into range if the mode says so."""
    if mode not in ("raise", "wrap", "clip"):
        raise ProgramError(f"mode must be 'raise', 'wrap' or 'clip', not {mode!r}")
    require_integers(key.dtype)
    if mode == "raise" or not 0 < extent < 2**63:
        return key
    if isinstance(key, View):
        key = each.astype(key, INDEX_DTYPE)
        wraps = mode == "wrap"
        return each.apply(ops.REMAINDER, key, extent) if wraps else each.clip(key, 0, extent - 1)
    key = key.astype(INDEX_DTYPE)
    return np.asarray(key % extent if mode == "wrap" else key.clip(0, extent - 1))


def _unravelled(key: Key, shape: Shape) -> list[Key]:
    """A key for each dimension, from offsets in C order. Only the first can be out of range."""
    if not isinstance(key, View):
        if math.prod(shape) < 2**63:
            key = checked_keys(key, math.prod(shape), 0)
        return [column.reshape(key.shape) for column in unravel(key.ravel(), shape)]
    keys, rest = [], each.astype(key, INDEX_DTYPE)
    for extent in shape[:0:-1]:
        keys.append(each.apply(ops.REMAINDER, rest, extent or 1))
        rest = each.apply(ops.FLOOR_DIVIDE, rest, extent or 1)
    return [rest, *keys[::-1]]


def take_along_axis(x: Any, indices: Any, axis: int | None = -1) -> View:
    view, key = as_view(x), as_key(indices)
    if key.ndim != (1 if axis is None else view.ndim):
        raise ProgramError(
            f"take_along_axis needs indices of the array's rank, but got the shapes {view.shape} "
            f"and {key.shape}; add axes with None"
        )
    if axis is None:
        return take(view, key)
    along = as_axis(axis, view.ndim)
    shape = _block([(*view.shape[:along], 1, *view.shape[along + 1 :]), key.shape])
    view = shapes.broadcast_to(view, (*shape[:along], view.shape[along], *shape[along + 1 :]))
    return gather(view, [key if d == along else d for d in range(view.ndim)], shape, view.ndim)


def ix_(*vectors: Any) -> tuple[View, ...]:
    keys = []
    for d, vector in enumerate(vectors):
        key = vector if _is_mask(vector) else as_key(vector)
        if key.ndim != 1:
            raise ProgramError(f"ix_ takes vectors, not the shape {key.shape}")
        view = as_view(nonzero_now(key, "ix_ of a mask")[0] if _is_mask(key) else key)
        keys.append(view.arranged(0 if k == d else None for k in range(len(vectors))))
    return tuple(keys)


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


def _along(view: View, axis: int, entry: slice | int | Key) -> View:
    return getitem(view, (*[_ALL] * axis, entry))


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
    view = as_view(x)
    along = None if axis is None else as_axis(axis, view.ndim)
    extent = view.size if along is None else view.shape[along]
    counts = dense_array(stored_now(repeats, "repeat", "give the counts as constants"))
    if counts.dtype.kind == "c" or not (np.isfinite(counts) & (counts >= 0)).all():
        raise ProgramError("the counts of repeat must be whole numbers, and not negative")
    if counts.ndim > 1 or counts.size not in (1, extent):
        raise ProgramError(f"repeat needs one count or {extent}, not the shape {counts.shape}")
    if counts.size == 1 and extent > _LONGEST_KEY:
        view, end = (shapes.ravel(view), 1) if along is None else (view, along + 1)
        before, after = view.shape[:end], view.shape[end:]
        copies = shapes.broadcast_to(
            shapes.expand_dims(view, end), (*before, counts.item(), *after)
        )
        return shapes.reshape(copies, (*before[:-1], extent * int(counts.item()), *after))
    total = counts.sum(dtype=float) * (extent if counts.size == 1 else 1)
    require_memory(int(total) * 8, "repeat", "Repeat less.")
    return take(view, np.arange(extent).repeat(counts.astype(INDEX_DTYPE)), along)


def diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> View:
    view = as_view(x)
    along = as_axis(axis, view.ndim)
    if as_integer(n, "n") < 0:
        raise ProgramError(f"the order of diff must not be negative, but is {n}")
    parts = [as_view(part) for part in (prepend, view, append) if part is not None]
    if n and len(parts) > 1:
        edge = (*view.shape[:along], 1, *view.shape[along + 1 :])
        view = shapes.concat([x if x.ndim else shapes.broadcast_to(x, edge) for x in parts], along)
    op = ops.NOT_EQUAL if view.dtype == ops.BOOL else ops.SUBTRACT
    for _ in range(n):
        view = each.apply(op, _along(view, along, slice(1, None)), _along(view, along, slice(-1)))
    return view
