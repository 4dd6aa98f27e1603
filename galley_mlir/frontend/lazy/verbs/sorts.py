"""Sorts and top-k along an axis. NaN is the largest value, and ties go to the lowest position."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.graph import (
    Formula,
    Node,
    Rearranged,
    View,
    constant,
    node_of,
    rearranged,
    sweep,
)
from galley_mlir.frontend.lazy.operands import as_axis, as_integer, as_integers, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.selections import composed
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Sweep
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.rearrangements import Select, Stride
from galley_mlir.ir.verbs import Keep, Sort

_KINDS = (None, "quicksort", "mergesort", "heapsort", "stable")
_LEAST_SHORTENING = 4
"""A top-k is quicker than a sort of fibers that are so many times as long as k."""


def sort(
    x: Any,
    axis: Any = -1,
    kind: str | None = None,
    order: None = None,
    *,
    stable: bool | None = None,
    descending: bool = False,
) -> View:
    _check_options(kind, order, stable)
    return _sorted(Sort(bool(descending)), *_fibers(x, axis))


def argsort(
    x: Any,
    axis: Any = -1,
    kind: str | None = None,
    order: None = None,
    *,
    stable: bool | None = None,
    descending: bool = False,
) -> View:
    """The order is stable, whatever is asked for."""
    _check_options(kind, order, stable)
    return _sorted(Sort(bool(descending), positions=True), *_fibers(shapes.with_rank(x, 1), axis))


def partition(x: Any, kth: Any, axis: Any = -1) -> View:
    """A sorted fiber is partitioned at every place."""
    return sort(*_partitioned(as_view(x), kth, axis))


def argpartition(x: Any, kth: Any, axis: Any = -1) -> View:
    return argsort(*_partitioned(shapes.with_rank(x, 1), kth, axis))


def _partitioned(view: View, kth: Any, axis: Any) -> tuple[View, int]:
    view, along = _fibers(view, axis)
    for place in as_integers(kth, "kth"):
        if view.size and not -view.shape[along] <= place < view.shape[along]:
            raise ProgramError(f"kth {place} is out of bounds for the extent {view.shape[along]}")
    return view, along


def _check_options(kind: Any, order: Any, stable: Any) -> None:
    if kind not in _KINDS:
        raise ProgramError(f"the kind of a sort must be one of {_KINDS}, not {kind!r}")
    if kind is not None and stable is not None:
        raise ProgramError("a sort takes kind or stable, but not both")
    if order is not None:
        raise ProgramError("these arrays have no fields to sort by; leave out order")


def _fibers(x: Any, axis: Any) -> tuple[View, int]:
    """The array and the number of its axis. With no axis, it is flattened."""
    view = shapes.ravel(x) if axis is None else as_view(x)
    return view, as_axis(0 if axis is None else axis, view.ndim)


def _sorted(verb: Sort, view: View, axis: int, length: int | None = None) -> View:
    """The first `length` places of the sorted fibers, or else all of them."""
    length = view.shape[axis] if length is None else length
    dtype = INDEX_DTYPE if verb.positions else view.dtype
    shape = (*view.shape[:axis], length, *view.shape[axis + 1 :])
    if 0 in shape or (verb.positions and view.shape[axis] == 1):
        return shapes.broadcast_to(constant(dtype.type(0)), shape)
    if view.shape[axis] == 1:
        return each.astype(view, dtype)
    return sweep(verb, view, axis, length=length, dtype=dtype)


def keep_top_k(x: Any, k: Any, axis: Any, largest: Any) -> View:
    view, along = _candidates(x, axis, largest)
    if isinstance(k, View) and not k.shape and k.dtype.kind in "iu":
        count = each.astype(each.clip(k, 0, view.shape[along]), INDEX_DTYPE)
        return sweep(Keep(bool(largest)), view, along, count, view.dtype.type(0))
    return _kept(view, along, _count(k, view.shape[along]), bool(largest), view.dtype.type(0))


def top_k(x: Any, k: Any, axis: Any, largest: Any) -> tuple[View, View]:
    """The values and their positions. Only the survivors are stored, and then sorted."""
    view, along = _candidates(x, axis, largest)
    count, descending = _count(k, view.shape[along]), bool(largest)
    # If a survivor has the worst value then so has every loser, and ties fall as they did before.
    kept = _kept(view, along, count, descending, Keep(descending).worst(view.dtype))
    return (
        _sorted(Sort(descending), kept, along, count),
        _sorted(Sort(descending, positions=True), kept, along, count),
    )


def shortened(node: Node) -> Node:
    """The node, but as a part of a top-k if it reads only near one end of an `argsort`.

    So `np.argsort(A @ B)[:, :10]` stores neither the product nor the order of all of it.
    """
    whole, part = node, None
    while isinstance(whole, Rearranged) and isinstance(whole.action, Select):
        part = whole.action if part is None else composed(whole.action, part)
        whole = whole.operands[0]
    match whole:
        case Formula(expr=Sweep(Sort(descending, True), index, into, (Access(indices=read),))):
            axis, source = whole.indices.index(into), whole.operands[0]
        case _:
            return node
    if part is None or into != index:
        return node
    pick, last = part.picks[axis], into.extent - 1
    if isinstance(pick, int):
        ends = (pick, pick)
    else:
        ends = (pick.start, pick.start + pick.step * (part.shape[pick.axis] - 1))
    is_tail = sum(ends) > last
    count = 1 + (last - min(ends) if is_tail else max(ends))
    if 0 in part.shape or count * _LEAST_SHORTENING > into.extent or source.dtype.kind == "c":
        return node
    if is_tail and index in read:
        # Ties stand in rising order, so the last of them wins.
        flips = (Stride(d, last, -1) if x == index else Stride(d) for d, x in enumerate(read))
        source = rearranged(Select(tuple(flips), source.shape), [source])
    view = View(
        source, tuple(read.index(x) if x in read else None for x in whole.indices), whole.shape
    )
    best = top_k(view, count, axis, descending != is_tail)[1]
    if is_tail:
        best, start = each.subtract(last, best), last - ends[0]
        pick = start if isinstance(pick, int) else Stride(pick.axis, start, -pick.step)
    picks = (pick if d == axis else other for d, other in enumerate(part.picks))
    return rearranged(Select(tuple(picks), part.shape), [node_of(best)])


def _candidates(x: Any, axis: Any, largest: Any) -> tuple[View, int]:
    view = shapes.at_least(x, 1, "top-k")
    if view.dtype.kind == "c":
        raise UnsupportedError("complex values have no top-k; take np.abs or np.real")
    if not isinstance(largest, bool | np.bool_):
        raise ProgramError(f"largest must be True or False, not {largest!r}")
    return each.astype(view, view.dtype), as_axis(axis, view.ndim)


def _count(k: Any, extent: int) -> int:
    if (count := as_integer(k, "k")) < 0:
        raise ProgramError(f"k must not be negative, but is {count}")
    return min(count, extent)


def _kept(view: View, axis: int, count: int, largest: bool, elsewhere: Scalar) -> View:
    if count == view.shape[axis] or not view.size:
        return view
    if not count:
        return shapes.broadcast_to(constant(elsewhere), view.shape)
    return sweep(Keep(largest), view, axis, INDEX_DTYPE.type(count), elsewhere)
