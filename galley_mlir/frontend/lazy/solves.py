"""`solve`, `inv` and `lstsq` of `numpy.linalg`, as nodes of the graph."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import contractions, creation, indexing, reductions, shapes
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy.graph import Shape, Solved, View, access_to, view_along
from galley_mlir.frontend.lazy.operands import as_view, broadcast_shapes
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.solves import (
    FULL_ACCURACY,
    LEAST_SQUARES,
    SINGULAR_VALUES,
    solution_dtype,
)
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import Index
from galley_mlir.ir.input import Solve


class MatrixShapeError(ProgramError, np.linalg.LinAlgError):
    """An operand has not the shape that a function of `numpy.linalg` needs."""


@dataclass(frozen=True, eq=False, repr=False)
class _Inverted(Solved):
    """`inv(matrix) @ right`, or with no `right` the inverse itself."""

    matrix: View
    right: View | None


def solve(a: Any, b: Any) -> View:
    return solve_by(a, b, None, "auto", FULL_ACCURACY)


def solve_by(a: Any, b: Any, x0: Any, method: str, rtol: float) -> View:
    """`numpy.linalg.solve`, with the options of `gm.solve`."""
    matrix, right = _square(a, "solve"), as_view(b)
    is_vector = right.ndim == 1
    if not right.ndim or right.shape[-1 if is_vector else -2] != matrix.shape[-1]:
        raise MatrixShapeError(
            f"solve: a right side of the shape {right.shape} does not fit a matrix of the shape "
            f"{matrix.shape}; pass a vector of {matrix.shape[-1]}, or matrices of so many rows"
        )
    start = None if x0 is None else as_view(x0)
    if is_vector:
        right = shapes.expand_dims(right, -1)
        start = start and shapes.expand_dims(start, -1)
    result = _solved(matrix, right, start, method, rtol)
    return shapes.squeeze(result, -1) if is_vector else result


def inv(a: Any) -> View:
    return _inverted(_square(a, "inv"), None)


def matmul(a: Any, b: Any) -> View:
    """`a @ b`, in which a product with an inverse is a solve."""
    left, right = as_view(a), as_view(b)
    if left.ndim and right.ndim and left.shape[-1] == right.shape[-min(2, right.ndim)]:
        if system := _system_of(left):
            return _times(*system, right)
        if right.ndim > 1 and (system := _system_of(shapes.matrix_transpose(right))):
            if left.ndim == 1:
                return _times(*system, left)
            return shapes.matrix_transpose(_times(*system, shapes.matrix_transpose(left)))
    return contractions.matmul(left, right)


def dot(a: Any, b: Any) -> View:
    left, right = as_view(a), as_view(b)
    return (matmul if {left.ndim, right.ndim} <= {1, 2} else contractions.dot)(left, right)


def lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[View, View, View, View]:
    """As NumPy's, but a tall matrix has residuals whatever its rank, which is not known yet."""
    matrix, right = as_view(a), as_view(b)
    if matrix.ndim != 2 or right.ndim not in (1, 2) or right.shape[0] != matrix.shape[0]:
        raise MatrixShapeError(
            f"lstsq: the shapes {matrix.shape} and {right.shape} do not fit; pass a matrix, and "
            "a vector or a matrix of as many rows"
        )
    rows, columns = matrix.shape
    dtype, cut = solution_dtype(matrix.dtype, right.dtype), _cut_off(rcond, matrix.shape)
    real = np.finfo(dtype).dtype
    matrix = each.astype(matrix, dtype)
    sides = right if right.ndim == 2 else shapes.expand_dims(right, -1)
    x = _solved(matrix, sides, None, LEAST_SQUARES, cut)
    if rows > columns:
        misses = each.apply(ops.SUBTRACT, sides, contractions.matmul(matrix, x))
        residuals = reductions.sum(each.UFUNCS["square"](each.UFUNCS["absolute"](misses)), 0)
    else:
        residuals = creation.filled(0, 0, real)
    nothing = creation.filled(0, (rows, 1), np.result_type(dtype, np.float64))
    padded = each.apply(ops.REAL, _solved(matrix, nothing, None, SINGULAR_VALUES, cut))
    values = indexing.getitem(padded, (slice(min(rows, columns)), 0))
    least = each.multiply(indexing.getitem(values, slice(1)), cut)
    rank = reductions.sum(each.apply(ops.GREATER, values, least), dtype=np.int32)
    x = x if right.ndim == 2 else shapes.squeeze(x, -1)
    return x, residuals, rank, each.astype(values, real)


def _cut_off(rcond: Any, shape: Shape) -> float:
    """The share of the largest singular value up to which another counts as zero."""
    unit = float(np.finfo(np.float64).eps)
    if rcond is None:
        return unit * max(shape)
    if np.ndim(rcond) or as_view(rcond).dtype.kind == "c" or math.isnan(rcond):
        raise UnsupportedError(f"lstsq: rcond must be a real number or None, not {rcond!r}")
    return float(rcond) if 0 < float(rcond) < 1 else unit / 2  # as in LAPACK


def _square(a: Any, function: str) -> View:
    matrix = as_view(a)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise MatrixShapeError(
            f"{function} needs square matrices, not the shape {matrix.shape}; "
            "for least squares, use np.linalg.lstsq"
        )
    return matrix


def _system_of(view: View) -> tuple[View, View | None] | None:
    """The matrix and the right side, if the view is an inverse or a product with one."""
    node = view.node
    if not isinstance(node, _Inverted) or view.shape[:-2] != node.shape[:-2]:
        return None
    plain = tuple(range(len(node.shape)))
    if view.axes == plain:
        return node.matrix, node.right
    if node.right is None and view.axes == (*plain[:-2], plain[-1], plain[-2]):
        return shapes.matrix_transpose(node.matrix), None
    return None


def _times(matrix: View, right: View | None, other: View) -> View:
    """`inv(matrix) @ right @ other`, as one solve."""
    dtype = solution_dtype(matrix.dtype)
    dtype = np.result_type(dtype, other.dtype, dtype if right is None else right.dtype)
    sides = each.astype(other if other.ndim > 1 else shapes.expand_dims(other, -1), dtype)
    sides = sides if right is None else matmul(right, sides)
    result = _inverted(each.astype(matrix, dtype), sides)
    return result if other.ndim > 1 else shapes.squeeze(result, -1)


def _inverted(matrix: View, right: View | None) -> View:
    sides = right or creation.eye(matrix.shape[-1], dtype=solution_dtype(matrix.dtype))
    view = _solved(matrix, sides, None, "auto", FULL_ACCURACY)
    if not isinstance(node := view.node, Solved) or len(node.shape) != view.ndim:
        return view
    inverted = _Inverted(node.shape, node.dtype, node.operands, node.statement, matrix, right)
    return View(inverted, view.axes, view.shape)


def _solved(matrix: View, right: View, start: View | None, method: str, rtol: float) -> View:
    """The solutions for matrices of right sides, with batches that broadcast."""
    shape = broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    batches = [Index(f"i{d}", extent) for d, extent in enumerate(shape)]
    row, column = Index("j", matrix.shape[-2]), Index(f"i{len(shape)}", matrix.shape[-1])
    side = Index(f"i{len(shape) + 1}", right.shape[-1])
    shape = (*shape, column.extent, side.extent)
    dtype = solution_dtype(matrix.dtype, right.dtype)
    given = [(matrix, (*batches, row, column)), (right, (*batches, row, side))]
    if start is not None:
        if start.shape[-2:] != shape[-2:] or broadcast_shapes(start.shape, shape) != shape:
            raise MatrixShapeError("solve: x0 must have the shape of the solution")
        if start.dtype.kind == "c" and dtype.kind != "c":
            raise UnsupportedError("solve: x0 is complex but the system is real; pass x0.real")
        given.append((start, (*batches, column, side)))
    views = [each.astype(view, dtype) for view, _ in given]
    reads = [access_to(k, view, given[k][1]) for k, view in enumerate(views)]
    varying = frozenset({column}).union(*(read.free for read in reads))
    along = {d: x for d, x in enumerate((*batches, column, side)) if x in varying}
    indices = tuple(along.values())
    first = reads[2] if start is not None else None
    statement = Solve("", indices, row, column, reads[0], reads[1], method, rtol, first)
    operands = tuple(view.node for view in views)
    node = Solved(tuple(x.extent for x in indices), dtype, operands, statement)
    return view_along(node, list(along), shape)
