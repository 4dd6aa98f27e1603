"""NumPy's reductions along axes, and the statistics and norms that are made of them."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.frontend import derived
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.graph import View, define, loop_indices
from galley_mlir.frontend.lazy.operands import as_axes, as_axis, as_dtype, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.shapes import at_least, broadcast_to
from galley_mlir.ir import build
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr
from galley_mlir.ir.gradient_operators import VANISHING
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.rearrangements import Reshape, Select

_UNSET: Any = object()


def reduce(
    op: Operator,
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = _UNSET,
) -> View:
    view = as_view(x)
    axes = as_axes(axis, view.ndim)
    dtype = aggregate_dtype(op, view, dtype)
    if op in (ops.MAXIMUM, ops.MINIMUM) and initial is None:
        if where is not _UNSET:
            raise ProgramError(f"{op.aggregate_name} with where= needs initial= too")
        _require_entries(op.aggregate_name, view, axes)
    if where is not _UNSET:
        assert op.identity is not None
        view = each.where(where, each.astype(view, dtype), graph.scalar_view(op.identity(dtype)))
    indices = loop_indices(view.shape, axes)
    bound = [indices[d] for d in sorted(axes) if view.shape[d] != 1]
    result = define(indices, [view], lambda value: build.aggregate(op, bound, value, dtype))
    if initial is not None:
        result = each.apply(op, result, each.astype(initial, dtype))
    return _without_axes(result, axes, keepdims)


def aggregate_dtype(op: Operator, view: View, dtype: Any) -> DType:
    """The dtype that is asked for, or else that of NumPy's reduction."""
    wanted = None if dtype is None else as_dtype(dtype)
    try:
        return build.aggregate(op, (), build.literal(0, view.dtype), wanted).dtype
    except TypeError as error:
        raise UnsupportedError(f"{op.name} cannot reduce {view.dtype}: {error}") from error


def _without_axes(result: View, axes: tuple[int, ...], keepdims: bool) -> View:
    return result if keepdims else result.arranged(d for d in range(result.ndim) if d not in axes)


def _count(view: View, axis: Any) -> int:
    return math.prod(view.shape[d] for d in as_axes(axis, view.ndim))


def _require_entries(function: str | None, view: View, axes: tuple[int, ...]) -> None:
    if _count(view, axes) == 0:
        raise ProgramError(f"{function} over an empty axis of the shape {view.shape} has no value")


sum = partial(reduce, ops.ADD)
prod = partial(reduce, ops.MULTIPLY)
max = partial(reduce, ops.MAXIMUM)
min = partial(reduce, ops.MINIMUM)


def truth(op: Operator, x: Any, axis: Any = None, **options: Any) -> View:
    """Reduce the truth values of the entries."""
    return reduce(op, x, axis, ops.BOOL, **options)


any = partial(truth, ops.OR)
all = partial(truth, ops.AND)


def count_nonzero(x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    return sum(each.astype(x, ops.BOOL), axis, keepdims=keepdims)


def ptp(x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    return each.subtract(max(x, axis, keepdims=keepdims), min(x, axis, keepdims=keepdims))


def mean(
    x: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = _UNSET
) -> View:
    view = each.inexact(x) if dtype is None else each.astype(x, dtype)
    total = sum(view, axis, view.dtype, keepdims=keepdims, where=where)
    count: Any = float(_count(view, axis))
    if where is not _UNSET:
        count = count_nonzero(broadcast_to(where, view.shape), axis, keepdims=keepdims)
    return each.astype(each.divide(total, count), view.dtype)


def average(x: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> View:
    if weights is None:
        return mean(x, axis, keepdims=keepdims)
    view, weight = each.inexact(x), as_view(weights)
    if weight.shape != view.shape:
        axes = as_axes(axis, view.ndim)
        if axis is None or weight.shape != tuple(view.shape[d] for d in axes):
            raise ProgramError(f"weights of shape {weight.shape} do not fit {view.shape} and axis")
        weight = weight.arranged(axes.index(d) if d in axes else None for d in range(view.ndim))
    weight = each.astype(weight, each.result_type(view, weight))
    total = sum(each.multiply(view, weight), axis, keepdims=keepdims)
    return each.divide(total, sum(weight, axis, keepdims=keepdims))


def var(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: float = 0,
    correction: float | None = None,
    keepdims: bool = False,
) -> View:
    view = each.inexact(x) if dtype is None else each.astype(x, dtype)
    count, axes = float(_count(view, axis)), as_axes(axis, view.ndim)
    total = _squared_deviations(view, axes, count, mean(view, axes, keepdims=True))
    freedom = count - float(ddof if correction is None else correction)
    return _without_axes(each.divide(total, freedom if freedom > 0 else 0.0), axes, keepdims)


def _squared_deviations(view: View, axes: tuple[int, ...], count: Any, centre: View) -> View:
    """Their sum over `count` values, of which the view has all that are not zero.

    Zeros are counted and not visited, so it stays sparse and nothing cancels.
    """
    deviations = each.squared_magnitude(each.subtract(view, centre))
    nonzero = each.astype(view, ops.BOOL)
    if view.dtype.kind == "f":
        terms = each.pointwise([nonzero, deviations, view, centre], _unless_zero)
    else:
        terms = each.where(nonzero, deviations, 0)
    of_entries = sum(terms, axes, keepdims=True)
    zeros = each.subtract(count, sum(nonzero, axes, keepdims=True))
    of_zeros = each.multiply(each.astype(zeros, deviations.dtype), each.squared_magnitude(centre))
    return each.add(of_entries, each.where(zeros, of_zeros, 0))


def _unless_zero(nonzero: Expr, deviation: Expr, x: Expr, centre: Expr) -> Expr:
    """At a zero the deviation exceeds the square of the centre by nothing, but that has a slope."""
    twice = build.apply(ops.ADD, centre, centre)
    excess = build.apply(ops.MULTIPLY, x, build.apply(ops.SUBTRACT, x, twice))
    return build.apply(ops.WHERE, nonzero, deviation, build.apply(VANISHING, excess))


def std(x: Any, axis: Any = None, dtype: Any = None, **options: Any) -> View:
    return each.sqrt(var(x, axis, dtype, **options))


def without_nan(x: Any, replacement: float) -> View:
    view = as_view(x)
    return each.where(each.isnan(view), replacement, view) if view.dtype.kind in "fc" else view


def nansum(x: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> View:
    return sum(without_nan(x, 0), axis, dtype, keepdims=keepdims)


def nanprod(x: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> View:
    return prod(without_nan(x, 1), axis, dtype, keepdims=keepdims)


def _count_numbers(view: View, axis: Any, keepdims: bool) -> View:
    """How many values are not NaN, as a float64."""
    missing = count_nonzero(each.isnan(view), axis, keepdims=keepdims)
    return each.subtract(float(_count(view, axis)), missing)


def nanmean(x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    view = each.inexact(x)
    count = each.astype(_count_numbers(view, axis, keepdims), view.dtype)
    return each.divide(nansum(view, axis, keepdims=keepdims), count)


def nanvar(
    x: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: float = 0,
    correction: float | None = None,
    keepdims: bool = False,
) -> View:
    if as_view(x).dtype.kind not in "fc":
        return var(x, axis, dtype, ddof=ddof, correction=correction, keepdims=keepdims)
    view = as_view(x) if dtype is None else each.astype(x, dtype)
    if view.dtype.kind not in "fc":
        raise UnsupportedError(f"{view.dtype} cannot hold NaN; give a dtype such as np.float64")
    axes = as_axes(axis, view.ndim)
    count, centre = _count_numbers(view, axes, True), nanmean(view, axes, keepdims=True)
    total = _squared_deviations(without_nan(view, 0), axes, count, centre)
    freedom = each.subtract(count, float(ddof if correction is None else correction))
    variance = each.divide(total, each.astype(freedom, total.dtype))
    result = each.where(each.apply(ops.GREATER, freedom, 0), variance, math.nan)
    return _without_axes(result, axes, keepdims)


def nanstd(x: Any, axis: Any = None, dtype: Any = None, **options: Any) -> View:
    return each.sqrt(nanvar(x, axis, dtype, **options))


def _nan_extreme(op: Operator, x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    view = as_view(x)
    if view.dtype.kind == "c":
        raise UnsupportedError(f"nan{op.aggregate_name} of complex values; take np.abs or np.real")
    if view.dtype.kind != "f":
        return reduce(op, view, axis, keepdims=keepdims)
    missing = each.isnan(view)
    numbers = each.where(missing, -math.inf if op == ops.MAXIMUM else math.inf, view)
    extreme = reduce(op, numbers, axis, keepdims=keepdims)
    return each.where(all(missing, axis, keepdims=keepdims), math.nan, extreme)


nanmax = partial(_nan_extreme, ops.MAXIMUM)
nanmin = partial(_nan_extreme, ops.MINIMUM)


def position_of(op: Operator, x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    """`argmax` or `argmin`: the first position of the extreme, or of a NaN."""
    view = as_view(x)
    axes = as_axes(None if axis is None else as_axis(axis, view.ndim), view.ndim)
    _require_entries(f"arg{op.aggregate_name}", view, axes)
    if _count(view, axes) >= 2**63:
        raise ProgramError(f"a flat position in the shape {view.shape} needs over 63 bits")
    indices = loop_indices(view.shape, axes)
    along = [d for d in axes if view.shape[d] != 1]
    bound, cells = [indices[d] for d in along], math.prod(view.node.shape)
    is_whole = bool(along) and None not in [view.axes[d] for d in along]
    if is_whole and derived.is_ranked(cells, bound[-1].extent, view.dtype):
        view = view if op == ops.MAXIMUM else each.apply(derived.reversing(view.dtype), view)
        one, worst = INDEX_DTYPE.type(1), derived.BEST.worst(view.dtype)
        winners = graph.sweep(derived.BEST, view, along[-1], one, worst)
        operands = [winners, reduce(ops.MAXIMUM, winners, axes, keepdims=True)]
        result = define(indices, operands, partial(derived.first_winner, bound))
        return _without_axes(result, axes, keepdims)
    if view.dtype.kind in "fc" and not isinstance(view.node, graph.Input):
        # Store it: it is read twice, and two plans of it may round differently.
        view = View(graph.rearranged(Reshape(view.node.shape), [view.node]), view.axes, view.shape)
    operands = [view, reduce(op, view, axes, keepdims=True)]

    def name_part(values: Access, part: Select) -> str:
        node = graph.rearranged(part, [view.node])
        operands.append(View(node, tuple(range(len(node.shape))), node.shape))
        return str(len(operands) - 1)

    result = define(indices, operands, partial(derived.arg_extreme, bound, name_part=name_part))
    return _without_axes(result, axes, keepdims)


argmax = partial(position_of, ops.MAXIMUM)
argmin = partial(position_of, ops.MINIMUM)


def _nan_position(op: Operator, x: Any, axis: Any = None, *, keepdims: bool = False) -> View:
    """The position of the extreme among the numbers. Where NumPy raises for want of any, -1."""
    view = as_view(x)
    numbers = without_nan(view, -math.inf if op == ops.MAXIMUM else math.inf)
    found = position_of(op, numbers, axis, keepdims=keepdims)
    if view.dtype.kind not in "fc":
        return found
    return each.where(all(each.isnan(view), axis, keepdims=keepdims), -1, found)


nanargmax = partial(_nan_position, ops.MAXIMUM)
nanargmin = partial(_nan_position, ops.MINIMUM)


def vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> View:
    view = each.inexact(x)
    if isinstance(ord, str):
        raise ProgramError(f"the norm {ord!r} is not defined for vectors")
    if ord == 2:
        return each.sqrt(sum(each.squared_magnitude(view), axis, keepdims=keepdims))
    sizes = each.absolute(view)
    if ord == math.inf:
        return max(sizes, axis, keepdims=keepdims, initial=0)
    if ord == -math.inf:
        return min(sizes, axis, keepdims=keepdims)
    if ord == 0:
        return each.astype(count_nonzero(view, axis, keepdims=keepdims), sizes.dtype)
    if ord == 1:
        return sum(sizes, axis, keepdims=keepdims)
    return each.power(sum(each.power(sizes, float(ord)), axis, keepdims=keepdims), 1 / float(ord))


def matrix_norm(x: Any, *, keepdims: bool = False, ord: Any = "fro") -> View:
    return norm(at_least(x, 2, "matrix_norm"), ord, (-2, -1), keepdims)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> View:
    view = each.inexact(x)
    axes = as_axes(axis, view.ndim)
    if axis is None and ord is None:
        return vector_norm(view, keepdims=keepdims)
    if len(axes) == 1:
        return vector_norm(view, axis=axes, keepdims=keepdims, ord=2 if ord is None else ord)
    if len(axes) != 2:
        raise ProgramError(f"norm takes one or two axes, not {len(axes)}")
    if ord in (None, "fro", "f"):
        return vector_norm(view, axis=axes, keepdims=keepdims)
    if ord not in (1, -1, math.inf, -math.inf):
        raise UnsupportedError(
            f"the matrix norm {ord!r} is not supported; the orders are 'fro', 1, -1, inf and -inf. "
            "For singular values use scipy.sparse.linalg.svds"
        )
    summed, compared = axes if abs(ord) == 1 else axes[::-1]
    sums = sum(each.absolute(view), summed, keepdims=True)
    extreme = partial(max, initial=0) if ord > 0 else min
    return _without_axes(extreme(sums, compared, keepdims=True), axes, keepdims)
