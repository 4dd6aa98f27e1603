"""Applies operators' laws: folds constants, tests for distribution, and bounds expressions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import numpy as np

from galley_mlir.ir.expr import Access, Aggregate, Expr, IndexValue, Literal, Map, Sweep
from galley_mlir.ir.operator import BoundsOf, Distribution, DType, Operator, Scalar
from galley_mlir.ir.operators import CAST, DIVIDE, POWER, WHERE
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype, bounds_of_values, hull
from galley_mlir.ir.verbs import Keep, Scan, Sort


def fold(op: Operator, values: Sequence[Scalar], dtype: DType) -> Scalar:
    """Apply the operator to constants, as when working out a fill value."""
    with np.errstate(all="ignore"):
        if op == CAST and values[0].dtype.kind == "c" and dtype.kind not in "bc":
            result = values[0].real
        elif op == POWER and dtype.kind == "i":
            # As in kernels, a negative exponent is read as unsigned. A guard refuses any entry
            # that has one, so this is only ever a fill that no entry has, or a doomed result.
            result = np.power(*(np.asarray(x).astype(f"u{dtype.itemsize}") for x in values))
        elif len(values) > op.arity:
            result = reduce(op.function, values)
        else:
            result = op.function(*values)
        return np.asarray(result).astype(dtype)[()]


def same_value(first: Scalar, second: Scalar) -> bool:
    """Whether two scalars are equal, counting NaN as equal to NaN."""
    return bool(first == second or (first != first and second != second))


def identity(op: Operator, dtype: DType) -> Scalar | None:
    """The value that an aggregate by `op` starts from, or None if there is none."""
    return None if op.identity is None else op.identity(dtype)


def annihilates(op: Operator, position: int, value: Scalar, others: BoundsOf) -> bool:
    """Whether `value` in `position` fixes the result, whatever the other arguments hold."""
    return op.annihilates is not None and op.annihilates(position, value, others)


def distributes(
    op: Operator, over: Operator, dtype: DType, position: int, others: BoundsOf
) -> bool:
    """Whether an aggregate by `over` passes through `op` into the argument at `position`.

    `others` bounds the remaining arguments, and is called only for a law that has a condition.
    The laws over `minimum` and `maximum` also need `op` itself not to wrap around or make a NaN:
    see `is_exact`.
    """
    return any(
        law.requires is None or law.requires(others(), dtype)
        for law in _laws(op, over, dtype, position)
    )


def may_distribute(op: Operator, over: Operator, dtype: DType, position: int) -> bool:
    """Whether `distributes` holds for some values of the other arguments."""
    return bool(_laws(op, over, dtype, position))


def _laws(op: Operator, over: Operator, dtype: DType, position: int) -> list[Distribution]:
    if op.key in over.distributed_by:
        return [Distribution(over.key)]
    return [
        law
        for law in op.distributes
        if law.over == over.key
        and dtype.kind in law.kinds
        and (law.positions is None or position in law.positions)
    ]


def is_exact(expr: Map, bounds_of_tensor: Callable[[str], Bounds]) -> bool:
    """Whether the node can neither wrap around nor give NaN, either of which would break order."""
    found = map_bounds(expr, [bounds(arg, bounds_of_tensor) for arg in expr.args])
    return found is not None and not found.nan


def bounds(expr: Expr, bounds_of_tensor: Callable[[str], Bounds]) -> Bounds:
    """Bounds on an expression's values, by interval arithmetic."""
    match expr:
        case Literal(value):
            return bounds_of_values(np.asarray(value))
        case Access(name):
            return bounds_of_tensor(name)
        case IndexValue(index):
            return Bounds(0, max(index.extent - 1, 0), False)
        case Map(op, args) if op.monotone or op == WHERE:
            found = map_bounds(expr, [bounds(arg, bounds_of_tensor) for arg in args])
        case Aggregate():
            found = _aggregate_bounds(expr, bounds(expr.body, bounds_of_tensor))
        case Sweep(Scan(op), index, _, (body,)):
            return bounds(Aggregate(op, (index,), body), bounds_of_tensor)
        case Sweep(Keep(), args=(body, _, elsewhere)):
            return hull(bounds(body, bounds_of_tensor), bounds(elsewhere, bounds_of_tensor))
        case Sweep(Sort(positions=positions), index, _, (body,)):
            return bounds(IndexValue(index) if positions else body, bounds_of_tensor)
        case _:
            found = None
    return bounds_of_dtype(expr.dtype) if found is None else found


def _aggregate_bounds(expr: Aggregate, body: Bounds) -> Bounds | None:
    count = math.prod(index.extent for index in expr.indices)
    if count == 0 or expr.dtype.kind == "c":
        return None
    if expr.op.idempotent and expr.op.monotone:
        return body
    if expr.op.repeated != "multiply" or count > 2**1000:
        return None
    # Twice the count leaves room for rounding. A sum is no nearer to zero than its terms are.
    low = body.low if body.low >= 0 else body.low * 2 * count
    high = body.high if body.high <= 0 else body.high * 2 * count
    if expr.dtype.kind != "f":
        limits = bounds_of_dtype(expr.dtype)
        return Bounds(low, high, False) if limits.low <= low and high <= limits.high else None
    largest = float(np.finfo(expr.dtype).max)
    low, high = -math.inf if low < -largest else low, math.inf if high > largest else high
    return Bounds(low, high, body.nan or (low == -math.inf and high == math.inf))


def map_bounds(expr: Map, args: list[Bounds], *, drops_nan: bool = False) -> Bounds | None:
    """The node's bounds, given its arguments'. None if there are none, or it may wrap around.

    With `drops_nan`, the ends at which the operator gives NaN are noted, and the others bound it.
    """
    op = expr.op
    if op == WHERE:
        return hull(args[1], args[2])
    if not op.monotone or any(node.dtype.kind == "c" for node in (expr, *expr.args)):
        return None
    if op == DIVIDE and not args[1].nonzero:
        return None
    source = expr.args[0].dtype
    result = _corner_bounds(op, source, expr.dtype, drops_nan, *args[:2])
    for arg in args[2:]:
        result = result and _corner_bounds(op, source, expr.dtype, drops_nan, result, arg)
    return result


@lru_cache(maxsize=4096)
def _corner_bounds(
    op: Operator, source: DType, dtype: DType, drops_nan: bool, *args: Bounds
) -> Bounds | None:
    """The range of a monotone operator's values at its arguments' ends, and at zero."""
    corners = [(b.low, b.high, 0) if b.low < 0 < b.high else (b.low, b.high) for b in args]
    nan = any(arg.nan for arg in args)
    points = list(itertools.product(*corners))
    found = [fold(op, [source.type(x) for x in point], dtype) for point in points]
    if dtype.kind == "f":
        numbers = [float(value) for value in found if value == value]
        if len(numbers) < len(found) and not drops_nan:
            return None
        nan = nan or len(numbers) < len(found)
        return Bounds(min(numbers, default=0.0), max(numbers, default=0.0), nan)
    if dtype.kind == "b" or nan:
        return None
    # The same in float64 tells whether the integers wrapped around.
    wide = [fold(op, [np.float64(x) for x in point], np.dtype(float)) for point in points]
    pairs = zip(wide, map(float, found), strict=True)
    agree = all(abs(a - b) <= 1 + 1e-9 * abs(b) for a, b in pairs)
    return Bounds(int(min(found)), int(max(found)), False) if agree else None
