"""Running sums, products and extremes along an axis."""

from __future__ import annotations

from functools import partial
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import shapes
from galley_mlir.frontend.lazy.graph import View, constant, sweep
from galley_mlir.frontend.lazy.operands import as_axis, as_view
from galley_mlir.frontend.lazy.reductions import aggregate_dtype, without_nan
from galley_mlir.ir import build
from galley_mlir.ir import operators as ops
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.verbs import Scan


def accumulate(op: Operator, x: Any, axis: Any = 0, dtype: Any = None) -> View:
    view = shapes.at_least(x, 1, "accumulate")
    view = each.astype(view, aggregate_dtype(op, view, dtype))
    along = as_axis(0 if axis is None and view.ndim == 1 else axis, view.ndim)
    if view.shape[along] == 1 or not view.size:
        return view
    return sweep(Scan(build.for_dtype(op, view.dtype)), view, along)


def _scan(op: Operator, x: Any, axis: Any = None, dtype: Any = None) -> View:
    view = shapes.ravel(x) if axis is None else shapes.with_rank(x, 1)
    return accumulate(op, view, axis, dtype)


cumsum = partial(_scan, ops.ADD)
cumprod = partial(_scan, ops.MULTIPLY)


def nancumsum(x: Any, axis: Any = None, dtype: Any = None) -> View:
    return cumsum(without_nan(x, 0), axis, dtype)


def nancumprod(x: Any, axis: Any = None, dtype: Any = None) -> View:
    return cumprod(without_nan(x, 1), axis, dtype)


def _cumulative(
    op: Operator, x: Any, *, axis: Any = None, dtype: Any = None, include_initial: bool = False
) -> View:
    view = as_view(x)
    if axis is None and view.ndim > 1:
        raise ProgramError(f"a scan of the shape {view.shape} needs an axis")
    result = _scan(op, view, axis, dtype)
    if not include_initial:
        return result
    assert op.identity is not None
    along = as_axis(axis or 0, result.ndim)
    shape = [1 if d == along else extent for d, extent in enumerate(result.shape)]
    return shapes.concat(
        [shapes.broadcast_to(constant(op.identity(result.dtype)), shape), result], along
    )


cumulative_sum = partial(_cumulative, ops.ADD)
cumulative_prod = partial(_cumulative, ops.MULTIPLY)
