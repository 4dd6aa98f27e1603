"""Sums of products: `matmul` and its relatives, each a single aggregate over labelled axes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import reductions, shapes
from galley_mlir.frontend.lazy.creation import eye
from galley_mlir.frontend.lazy.graph import View, define, loop_indices
from galley_mlir.frontend.lazy.indexing import diagonal, select
from galley_mlir.frontend.lazy.operands import as_axes, as_integer, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir import build
from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.rearrangements import Stride

Labels = Sequence[Hashable]


def contract(
    terms: Sequence[tuple[View, Labels]], output: Labels, dtype: DType | None = None
) -> View:
    """Multiply the terms and sum over the labels that `output` lacks. Extents of 1 broadcast."""
    extents = dict.fromkeys(output, 1)
    for view, labels in terms:
        for label, extent in zip(labels, view.shape, strict=True):
            if extents.setdefault(label, 1) == 1:
                extents[label] = extent
            elif extent not in (1, extents[label]):
                listed = ", ".join(str(view.shape) for view, _ in terms)
                raise ProgramError(
                    f"the extents {extents[label]} and {extent} of one index differ, "
                    f"among the shapes {listed}"
                )
    places = {label: place for place, label in enumerate(extents)}
    indices = loop_indices(tuple(extents.values()), range(len(output), len(extents)))
    bound = [index for index in indices[len(output) :] if index.extent != 1]
    common = each.result_type(*(view.dtype for view, _ in terms)) if dtype is None else dtype

    def make(*factors: Expr) -> Expr:
        args = tuple(build.cast(factor, common) for factor in factors)
        product = Map(build.for_dtype(MULTIPLY, common), args, common) if args[1:] else args[0]
        return build.aggregate(ADD, bound, product, common)

    aligned = [_aligned(view, [places[x] for x in labels], len(places)) for view, labels in terms]
    return define(indices, aligned, make).arranged(range(len(output)))


def _aligned(view: View, places: list[int], rank: int) -> View:
    """The view with dimension `d` moved to `places[d]`. Two that meet give their diagonal."""
    extents = dict(zip(places, view.shape, strict=True))
    if any(extents[place] != extent for place, extent in zip(places, view.shape, strict=True)):
        raise ProgramError(f"an index is repeated over unequal extents of the shape {view.shape}")
    shape = tuple(extents.get(place, 1) for place in range(rank))
    return select(view, [Stride(place) for place in places], shape)


def _require_equal(function: str, left: View, first: int, right: View, second: int) -> None:
    if left.shape[first] != right.shape[second]:
        raise ProgramError(
            f"{function}: the shapes {left.shape} and {right.shape} do not fit, because the "
            f"summed extents {left.shape[first]} and {right.shape[second]} differ"
        )


def matmul(a: Any, b: Any) -> View:
    left, right = shapes.at_least(a, 1, "matmul"), shapes.at_least(b, 1, "matmul")
    _require_equal("matmul", left, -1, right, -min(2, right.ndim))
    rows, columns = ["row"] * (left.ndim > 1), ["column"] * (right.ndim > 1)
    terms = [
        (left, [*range(2 - left.ndim, 0), *rows, "inner"]),
        (right, [*range(2 - right.ndim, 0), "inner", *columns]),
    ]
    return contract(terms, [*range(2 - max(left.ndim, right.ndim), 0), *rows, *columns])


def tensordot(a: Any, b: Any, axes: Any = 2) -> View:
    left, right = as_view(a), as_view(b)
    if not isinstance(axes, list | tuple):
        count = as_integer(axes, "axes")
        axes = (range(-count, 0), range(count))
    if len(axes) != 2:
        raise ProgramError("the axes of tensordot are a number, or a pair of lists")
    firsts, seconds = as_axes(axes[0], left.ndim), as_axes(axes[1], right.ndim)
    if len(firsts) != len(seconds):
        raise ProgramError(f"tensordot needs as many axes of each array, but got {axes}")
    labels = list(range(left.ndim, left.ndim + right.ndim))
    for first, second in zip(firsts, seconds, strict=True):
        _require_equal("tensordot", left, first, right, second)
        labels[second] = first
    output = [label for label in (*range(left.ndim), *labels) if label not in firsts]
    return contract([(left, range(left.ndim)), (right, labels)], output)


def dot(a: Any, b: Any) -> View:
    left, right = as_view(a), as_view(b)
    return tensordot(left, right, (-1, -min(2, right.ndim)) if left.ndim and right.ndim else 0)


def inner(a: Any, b: Any) -> View:
    left, right = as_view(a), as_view(b)
    return tensordot(left, right, (-1, -1) if left.ndim and right.ndim else 0)


def outer(a: Any, b: Any) -> View:
    return tensordot(shapes.ravel(a), shapes.ravel(b), 0)


def vdot(a: Any, b: Any) -> View:
    left, right = as_view(a), as_view(b)
    if left.shape != right.shape:
        left, right = shapes.ravel(left), shapes.ravel(right)
    return tensordot(each.conjugate(left), right, left.ndim)


def vecdot(a: Any, b: Any, *, axis: int = -1) -> View:
    left, right = (shapes.moveaxis(x, axis, -1) for x in (a, b))
    _require_equal("vecdot", left, -1, right, -1)
    terms = [(view, range(-view.ndim, 0)) for view in (each.conjugate(left), right)]
    return contract(terms, range(-max(left.ndim, right.ndim), -1))


def matvec(a: Any, b: Any) -> View:
    matrix = shapes.at_least(a, 2, "matvec")
    return shapes.squeeze(matmul(matrix, shapes.expand_dims(b, -1)), -1)


def vecmat(a: Any, b: Any) -> View:
    return matvec(shapes.matrix_transpose(b), each.conjugate(a))


def multi_dot(arrays: Sequence[Any]) -> View:
    if len(arrays) < 2:
        raise ProgramError("multi_dot needs two or more arrays")
    return reduce(dot, arrays)


def matrix_power(x: Any, n: int) -> View:
    view, count = shapes.at_least(x, 2, "matrix_power"), as_integer(n, "the power")
    _require_equal("matrix_power", view, -1, view, -2)
    if count < 0:
        raise UnsupportedError("matrix_power cannot invert; take a power of np.linalg.inv(x)")
    if count == 0:
        return shapes.broadcast_to(eye(view.shape[-1], dtype=view.dtype), view.shape)
    if count <= 4:
        return reduce(matmul, [view] * count)
    half = matrix_power(view, count // 2)
    return reduce(matmul, [half, half, *[view] * (count % 2)])


def trace(x: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None) -> View:
    return reductions.sum(diagonal(x, offset, axis1, axis2), -1, dtype)
