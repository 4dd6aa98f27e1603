"""NumPy's functions that create arrays. None of them stores more than a vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy.graph import Shape, View, constant, define, loop_indices
from galley_mlir.frontend.lazy.operands import as_dtype, as_integer, as_shape, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.shapes import at_least, broadcast_to
from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE, IndexValue
from galley_mlir.ir.operator import Operator
from galley_mlir.storage.sparse_inputs import read_coordinates
from galley_mlir.storage.validate import checked_shape


def asarray(x: Any, dtype: Any = None, *, copy: bool | None = None) -> View:
    view = as_view(x)
    return each.astype(view, view.dtype if dtype is None else dtype)


def full(shape: Any, fill_value: Any, dtype: Any = None) -> View:
    return broadcast_to(asarray(fill_value, dtype), shape)


def full_like(x: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> View:
    view = as_view(x)
    dtype = view.dtype if dtype is None else dtype
    return full(view.shape if shape is None else shape, fill_value, dtype)


def filled(value: int, shape: Any, dtype: Any = None) -> View:
    return full(shape, value, np.float64 if dtype is None else dtype)


def filled_like(value: int, x: Any, dtype: Any = None, *, shape: Any = None) -> View:
    return full_like(x, value, dtype, shape=shape)


def eye(n_rows: int, n_cols: int | None = None, k: int = 0, dtype: Any = None) -> View:
    """The identity as a sparse input, because `i + k == j` would be tested at every position."""
    rows, columns = as_shape((n_rows, n_rows if n_cols is None else n_cols))
    offset = as_integer(k, "k")
    row = np.arange(max(0, -offset), min(rows, columns - offset))
    values = np.ones(len(row), as_dtype(np.float64 if dtype is None else dtype))
    shape = checked_shape((rows, columns), "The tensor")
    storage = read_coordinates(shape, (row, row + offset), values, "The tensor")
    storage.persistent = True
    return as_view(storage)


def _vector(function: Callable[..., Any], *args: Any, **kwargs: Any) -> View:
    if any(isinstance(x, View) for x in (*args, *kwargs.values())):
        raise UnsupportedError(
            f"{function.__name__} takes plain numbers; for lazy ends a and b, write "
            "a + (b - a) * np.linspace(0, 1, n)"
        )
    try:
        return as_view(function(*args, **kwargs))
    except (ValueError, ZeroDivisionError) as error:
        raise ProgramError(f"{function.__name__}: {error}") from error


linspace = partial(_vector, np.linspace)


def arange(*args: Any, dtype: Any = None, **named: Any) -> View:
    """A range of integers is a formula of its index, so a comparison with it can be a join."""
    wanted = INDEX_DTYPE if dtype is None else as_dtype(dtype)
    is_plain = all(type(x) in (int, np.int64) and abs(int(x)) < 2**61 for x in args)
    if is_plain and not named and 1 <= len(args) <= 3 and all(args[2:]) and wanted.kind in "iu":
        numbers, limits = range(*args), np.iinfo(wanted)
        if numbers and all(limits.min <= end <= limits.max for end in (numbers[0], numbers[-1])):
            view = positions((len(numbers),), 0)
            view = view if numbers.step == 1 else each.multiply(view, numbers.step)
            view = each.add(view, numbers.start) if numbers.start else view
            return broadcast_to(each.astype(view, wanted), len(numbers))
    return _vector(np.arange, *args, dtype=dtype, **named)


def meshgrid(*vectors: Any, indexing: str = "xy") -> list[View]:
    if indexing not in ("xy", "ij"):
        raise ProgramError(f"indexing must be 'xy' or 'ij', not {indexing!r}")
    views = [as_view(vector) for vector in vectors]
    if any(view.ndim != 1 for view in views):
        raise ProgramError("meshgrid takes vectors; flatten its arguments first")
    order = list(range(len(views)))
    if indexing == "xy":
        order[:2] = order[1::-1]
    shape = tuple(views[k].size for k in order)
    return [
        broadcast_to(view.arranged(0 if k == own else None for k in order), shape)
        for own, view in enumerate(views)
    ]


def positions(shape: Shape, dimension: int) -> View:
    """The coordinate along one dimension, shaped to broadcast against `shape`."""
    if shape[dimension] == 1:
        return constant(INDEX_DTYPE.type(0))
    indices = loop_indices(tuple(n if d == dimension else 1 for d, n in enumerate(shape)))
    return define(indices, [], lambda: IndexValue(indices[dimension]))


def triangle(keeps: Operator, x: Any, k: int = 0) -> View:
    """The array with zeros except where `keeps(row + k, column)`."""
    view = at_least(x, 1, "a triangular part")
    if view.ndim == 1:
        view = broadcast_to(view, view.shape * 2)
    row, column = (positions(view.shape, d) for d in (view.ndim - 2, view.ndim - 1))
    if offset := as_integer(k, "k"):
        row = each.add(row, constant(INDEX_DTYPE.type(offset)))
    return each.where(each.apply(keeps, row, column), view, constant(view.dtype.type(0)))


tril = partial(triangle, ops.GREATER_EQUAL)
triu = partial(triangle, ops.LESS_EQUAL)
