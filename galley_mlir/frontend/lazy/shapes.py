"""Functions that change an array's shape. Those that only reorder or repeat axes are free."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import operands
from galley_mlir.frontend.lazy.graph import View, node_of, rearranged, view_of
from galley_mlir.frontend.lazy.operands import as_axes, as_axis, as_integers, as_shape, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir.rearrangements import Concat, Reshape


def transpose(x: Any, axes: Any = None) -> View:
    view = as_view(x)
    order = as_axes(axes, view.ndim)
    if len(order) != view.ndim:
        raise ProgramError(f"the axes {axes} do not permute {view.ndim} dimensions")
    return view.arranged(order[::-1] if axes is None else order)


def swapaxes(x: Any, axis1: int, axis2: int) -> View:
    view = as_view(x)
    first, second = as_axis(axis1, view.ndim), as_axis(axis2, view.ndim)
    return view.arranged({first: second, second: first}.get(d, d) for d in range(view.ndim))


def matrix_transpose(x: Any) -> View:
    return swapaxes(at_least(x, 2, "matrix_transpose"), -2, -1)


def moveaxis(x: Any, source: Any, destination: Any) -> View:
    view = as_view(x)
    sources, destinations = as_axes(source, view.ndim), as_axes(destination, view.ndim)
    if len(sources) != len(destinations):
        raise ProgramError("moveaxis needs as many destinations as sources")
    order = [d for d in range(view.ndim) if d not in sources]
    for place, d in sorted(zip(destinations, sources, strict=True)):
        order.insert(place, d)
    return view.arranged(order)


def expand_dims(x: Any, axis: Any = 0) -> View:
    view = as_view(x)
    ndim = view.ndim + len(as_integers(axis, "an axis"))
    new, old = as_axes(axis, ndim), iter(range(view.ndim))
    return view.arranged(None if d in new else next(old) for d in range(ndim))


def squeeze(x: Any, axis: Any = None) -> View:
    view = as_view(x)
    axes = as_axes(axis, view.ndim)
    if axis is not None and any(view.shape[d] != 1 for d in axes):
        raise ProgramError(f"axis {axis} of the shape {view.shape} is not of extent 1")
    return view.arranged(d for d, extent in enumerate(view.shape) if extent != 1 or d not in axes)


def at_least(x: Any, ndim: int, function: str) -> View:
    view = as_view(x)
    if view.ndim < ndim:
        raise ProgramError(
            f"{function} needs {ndim} or more dimensions, but got the shape {view.shape}"
        )
    return view


def with_rank(x: Any, ndim: int) -> View:
    """The array with leading dimensions of extent 1 added, until it has at least `ndim`."""
    view = as_view(x)
    return view.arranged([*[None] * (ndim - view.ndim), *range(view.ndim)])


def broadcast_to(x: Any, shape: Any) -> View:
    view, wanted = as_view(x), as_shape(shape)
    if operands.broadcast_shapes(view.shape, wanted) != wanted:
        raise ProgramError(f"the shape {view.shape} cannot be broadcast to {wanted}")
    return View(view.node, with_rank(view, len(wanted)).axes, wanted)


def broadcast_arrays(*arrays: Any) -> tuple[View, ...]:
    views = [as_view(array) for array in arrays]
    shape = operands.broadcast_shapes(*(view.shape for view in views))
    return tuple(broadcast_to(view, shape) for view in views)


def reshape(x: Any, shape: Any, order: str = "C", *, copy: bool | None = None) -> View:
    view = as_view(x)
    wanted = _resolved(as_integers(shape, "an extent"), view)
    if order == "F":
        return transpose(reshape(transpose(view), wanted[::-1]))
    if order != "C":
        raise UnsupportedError(f"order {order!r} depends on a memory layout; use 'C' or 'F'")
    core, target = squeeze(view), tuple(extent for extent in wanted if extent != 1)
    if not view.node.shape:
        return View(view.node, (None,) * len(wanted), wanted)
    if core.shape != target:
        core = view_of(rearranged(Reshape(target), [node_of(core)]))
    return expand_dims(core, [d for d, extent in enumerate(wanted) if extent == 1])


def _resolved(shape: tuple[int, ...], view: View) -> tuple[int, ...]:
    """The shape with its -1 worked out, checked against the size of the view."""
    known = math.prod(extent for extent in shape if extent != -1)
    resolved = shape
    if shape.count(-1) == 1 and known > 0:
        resolved = tuple(view.size // known if extent == -1 else extent for extent in shape)
    if any(extent < 0 for extent in resolved) or math.prod(resolved) != view.size:
        raise ProgramError(f"the shape {view.shape} cannot be reshaped to {shape}")
    if any(extent >= 2**63 for extent in resolved):
        raise ProgramError(f"the shape {resolved} has an extent that needs over 63 bits")
    return resolved


def ravel(x: Any, order: str = "C") -> View:
    return reshape(x, -1, order)


def _several(arrays: Sequence[Any], function: str) -> list[View]:
    if not isinstance(arrays, list | tuple) or not arrays:
        raise ProgramError(f"{function} needs a list or tuple of one or more arrays")
    return [as_view(array) for array in arrays]


def concat(arrays: Sequence[Any], axis: int | None = 0, *, dtype: Any = None) -> View:
    views = _several(arrays, "concat")
    if axis is None:
        views, axis = [ravel(view) for view in views], 0
    first = views[0].shape
    along = as_axis(axis, len(first))
    if len({(view.ndim, view.shape[:along], view.shape[along + 1 :]) for view in views}) > 1:
        listed = ", ".join(str(view.shape) for view in views)
        raise ProgramError(f"the shapes {listed} differ in more than axis {along}")
    dtype = each.result_type(*(view.dtype for view in views)) if dtype is None else dtype
    parts = [each.astype(view, dtype) for view in views if view.shape[along]]
    if len(parts) <= 1:
        return parts[0] if parts else each.astype(views[0], dtype)
    shape = (*first[:along], sum(view.shape[along] for view in views), *first[along + 1 :])
    return view_of(rearranged(Concat(along, shape), [node_of(part) for part in parts]))


def stack(arrays: Sequence[Any], axis: int = 0, *, dtype: Any = None) -> View:
    views = _several(arrays, "stack")
    if len({view.shape for view in views}) > 1:
        raise ProgramError(f"stack needs one shape, but got {[view.shape for view in views]}")
    return concat([expand_dims(view, axis) for view in views], axis, dtype=dtype)


def vstack(arrays: Sequence[Any], *, dtype: Any = None) -> View:
    return concat([with_rank(view, 2) for view in _several(arrays, "vstack")], dtype=dtype)


def hstack(arrays: Sequence[Any], *, dtype: Any = None) -> View:
    views = [with_rank(view, 1) for view in _several(arrays, "hstack")]
    return concat(views, min(1, views[0].ndim - 1), dtype=dtype)


def column_stack(arrays: Sequence[Any]) -> View:
    views = _several(arrays, "column_stack")
    return concat([reshape(view, (view.size, 1)) if view.ndim < 2 else view for view in views], 1)


def tile(x: Any, reps: Any) -> View:
    counts = as_shape(reps)
    view = with_rank(x, len(counts))
    pairs = list(zip((1,) * (view.ndim - len(counts)) + counts, view.shape, strict=True))
    spaced = expand_dims(view, range(0, 2 * view.ndim, 2))
    repeated = broadcast_to(spaced, [extent for pair in pairs for extent in pair])
    return reshape(repeated, [count * extent for count, extent in pairs])


def kron(a: Any, b: Any) -> View:
    ndim = max(as_view(a).ndim, as_view(b).ndim)
    left, right = with_rank(a, ndim), with_rank(b, ndim)
    product = each.multiply(
        expand_dims(left, range(1, 2 * ndim, 2)), expand_dims(right, range(0, 2 * ndim, 2))
    )
    return reshape(product, [m * n for m, n in zip(left.shape, right.shape, strict=True)])
