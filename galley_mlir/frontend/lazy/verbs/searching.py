"""Finding values in a sorted vector, by a search whose every step is one gather."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import indexing, reductions, shapes
from galley_mlir.frontend.lazy.graph import View, constant
from galley_mlir.frontend.lazy.known import own_view
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.verbs.sorts import sort
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE

_MOST_COMPARED = 32
_SPARSE_ABOVE = 1 << 24
_PROBES = 1 << 13
"""A step takes as long as about so many probes. With fewer values, each gets several a step."""


def searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> View:
    haystack, needles = as_view(a), as_view(v)
    if haystack.ndim != 1:
        raise ProgramError(f"searchsorted looks in a vector, not in the shape {haystack.shape}")
    if side not in ("left", "right"):
        raise ProgramError(f"side must be 'left' or 'right', not {side!r}")
    if sorter is not None:
        if as_view(sorter).shape != haystack.shape:
            raise ProgramError(f"the sorter must have the shape {haystack.shape} of the vector")
        haystack = indexing.take(haystack, sorter)
    dtype = np.result_type(haystack.dtype, needles.dtype)
    haystack, needles = each.astype(haystack, dtype), each.astype(needles, dtype)
    needles = shapes.expand_dims(needles, -1)
    if _compares_all(haystack, needles):
        return reductions.sum(_precedes(haystack, needles, side), -1)
    # The answer is one of `width` places from `start`. A step cuts those into parts of one size,
    # of which the last may overlap, and probes the value before each but the first.
    start, width = shapes.with_rank(constant(INDEX_DTYPE.type(0)), 1), haystack.size + 1
    while width > 1:
        part = -(-width // max(_PROBES // needles.size, 2))
        offsets = np.append(np.arange(part, width - part, part), width - part) - 1
        probes = each.add(start, offsets[0] if len(offsets) == 1 else own_view(offsets))
        passed = _precedes(indexing.take(haystack, probes), needles, side)
        skipped = each.multiply(reductions.sum(passed, -1, keepdims=True), part)
        # The probes are stored, whereas `start` would be worked out again from all earlier steps.
        start = each.subtract(reductions.min(probes, -1, keepdims=True), offsets[0])
        start, width = each.add(start, each.apply(ops.MINIMUM, skipped, width - part)), part
    return shapes.squeeze(start, -1)


def _compares_all(haystack: View, needles: View) -> bool:
    """Whether to compare every pair: the vector is short, and the values are not likely sparse."""
    is_small = haystack.size <= _MOST_COMPARED and needles.size <= _SPARSE_ABOVE
    return is_small or not haystack.size * needles.size


def _precedes(found: View, needles: View, side: str) -> View:
    """Whether a value of the sorted vector stands before the needle's place. NaN is largest."""
    plain = each.apply(ops.LESS if side == "left" else ops.LESS_EQUAL, found, needles)
    if found.dtype.kind not in "fc":
        return plain
    at_nan = each.logical(ops.INVERT, each.isnan(found)) if side == "left" else True
    return each.where(each.isnan(needles), at_nan, plain)


def digitize(x: Any, bins: Any, right: bool = False) -> View:
    if isinstance(bins, View):
        raise UnsupportedError(
            "digitize needs its bins now; pass them as a NumPy array, or use np.searchsorted"
        )
    edges = np.asarray(bins)
    if "c" in (as_view(x).dtype.kind, as_view(edges).dtype.kind):
        raise UnsupportedError("complex values have no bins; take np.abs or np.real")
    try:
        np.digitize(0, edges)
    except ValueError as error:
        raise ProgramError(f"digitize: {error}") from error
    side = "left" if right else "right"
    if edges.size and edges[0] > edges[-1]:
        return each.subtract(edges.size, searchsorted(edges[::-1], x, side))
    return searchsorted(edges, x, side)


def isin(
    element: Any,
    test_elements: Any,
    assume_unique: bool = False,
    invert: bool = False,
    *,
    kind: str | None = None,
) -> View:
    view, members = as_view(element), shapes.ravel(test_elements)
    if _compares_all(members, view):
        found = reductions.any(each.equal(shapes.expand_dims(view, -1), members), -1)
    else:
        members = sort(members)
        places = each.apply(ops.MINIMUM, searchsorted(members, view), members.size - 1)
        found = each.equal(indexing.take(members, places), view)
    return each.logical(ops.INVERT, found) if invert else found
