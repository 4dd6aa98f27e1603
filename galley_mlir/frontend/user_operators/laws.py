"""Tries an operator's declared properties on sample values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype
from galley_mlir.storage.values import Array

_INTEGERS = (1, 2, 3, 0, -1, 5, -2, 12, -7, 100)
_REALS = (1, 2, 3, 0, -1, 0.5, -2, 0.25, -1.5, 7, 12.75, 100)
_COMPLEXES = (1, 2, 0, -1, 1j, 0.5 + 2j, -1.5 - 0.25j, 3 - 1j)
_MOST_POINTS = 20_000


Side: TypeAlias = Any
"""A variable's number (a Python `int`), a NumPy constant, or a call `(operator, *arguments)`."""


class Law(NamedTuple):
    """An equation in `variables` free variables, and any further ones that are `pinned`."""

    variables: int
    left: Side
    right: Side
    pinned: tuple[Scalar, ...] = ()


def commutativity(op: Operator) -> list[Law]:
    """Exchanging any two neighbours changes nothing, so neither does any other order."""
    x = range(op.arity)
    return [Law(op.arity, (op, *x), (op, *x[:k], k + 1, k, *x[k + 2 :])) for k in x[:-1]]


def associativity(op: Operator) -> list[Law]:
    a, b, c = range(3)
    return [Law(3, (op, (op, a, b), c), (op, a, (op, b, c)))]


def idempotence(op: Operator) -> list[Law]:
    return [Law(1, (op, *[0] * op.arity), 0)]


def neutrality(op: Operator, value: Scalar) -> list[Law]:
    a, e = range(2)
    return [Law(1, (op, e, a), a, (value,)), Law(1, (op, a, e), a, (value,))]


def annihilation(op: Operator, value: Scalar) -> list[Law]:
    """That `value` as an argument is also the result: one law for each position."""
    rest = range(op.arity - 1)
    return [Law(len(rest), (op, *rest[:k], value, *rest[k:]), value) for k in range(op.arity)]


def distribution(op: Operator, over: Operator) -> list[Law]:
    """That `op` distributes over `over`, by position. The first two variables are aggregated."""
    a, b, *rest = range(op.arity + 1)

    def at(k: int, argument: Side) -> Side:
        return (op, *rest[:k], argument, *rest[k:])

    positions = range(op.arity)
    return [Law(op.arity + 1, at(k, (over, a, b)), (over, at(k, a), at(k, b))) for k in positions]


def _value(side: Side, values: Sequence[Any]) -> Any:
    if isinstance(side, tuple):
        return side[0].function(*(_value(arg, values) for arg in side[1:]))
    return values[side] if isinstance(side, int) else side


def _text(side: Side, values: Sequence[Any]) -> str:
    if isinstance(side, tuple):
        return f"{side[0].name}({', '.join(_text(arg, values) for arg in side[1:])})"
    return f"{values[side]}" if isinstance(side, int) else str(side)


def ordinary_samples(dtype: DType) -> Array:
    """Small numbers of a dtype. In the narrowest integers their sums and products wrap around."""
    if dtype.kind == "b":
        return np.array([False, True])
    numbers = {"f": _REALS, "c": _COMPLEXES}.get(dtype.kind, _INTEGERS)
    return np.array([x for x in numbers if dtype.kind != "u" or x.real >= 0], dtype)


def samples_within(bounds: Bounds, dtype: DType) -> Array:
    """Values that the bounds allow: the ordinary ones, the ends, and NaN."""
    limits = bounds_of_dtype(dtype)
    low, high = max(bounds.low, limits.low), min(bounds.high, limits.high)
    inside = [x for x in ordinary_samples(dtype).tolist() if low <= x.real <= high]
    if dtype.kind in "fc":
        large = float(np.finfo(dtype).max)
        inside += [x for x in (-large, large) if low <= x <= high] + [math.nan] * bounds.nan
    with np.errstate(all="ignore"):
        return np.array([*inside, low, high], dtype)


def counter_example(law: Law, samples: Array, finite_only: bool = True) -> str | None:
    """A sentence on where the law fails, or None. `finite_only` excuses poles and overflows."""
    points = _combinations(samples, law.variables)
    with np.errstate(all="ignore"):
        try:
            sides = [_value(side, [*points, *law.pinned]) for side in (law.left, law.right)]
            left, right, _ = np.broadcast_arrays(*sides, points[0])
        except ValueError:
            if samples.dtype.kind != "i" or samples.min() >= 0:
                raise
            # NumPy has no negative powers of integers, so the law says nothing about them.
            return counter_example(law, samples[samples >= 0], finite_only)
        if samples.dtype.kind in "fc":
            tolerance = float(np.finfo(samples.dtype).eps) ** 0.5
            agree = np.isclose(left, right, tolerance, tolerance, equal_nan=True)
            defined = np.isfinite(left) & np.isfinite(right)
            if finite_only and (defined.any() or agree.any()):
                agree |= ~defined
        else:
            agree = left == right
    if agree.all():
        return None
    at = int(np.argmin(agree))
    values = [*(x[at] for x in points), *law.pinned]
    contrast = f"but {_text(law.right, values)} is" if isinstance(law.right, tuple) else "not"
    return f"{_text(law.left, values)} is {left[at]}, {contrast} {right[at]}"


def _combinations(samples: Array, count: int) -> list[Array]:
    """Every choice of `count` samples, or a fixed selection where those are too many."""
    if len(samples) ** count > _MOST_POINTS:
        return list(np.random.default_rng(0).choice(samples, (count, _MOST_POINTS)))
    return [axis.ravel() for axis in np.meshgrid(*[samples] * count, indexing="ij")]
