"""Tries an operator's declared properties on sample values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype

Array: TypeAlias = np.ndarray[Any, Any]

_INTEGERS = (1, 2, 3, 0, -1, 5, -2, 12, -7, 100)
_REALS = (1, 2, 3, 0, -1, 0.5, -2, 0.25, -1.5, 7, 12.75, 100)
_COMPLEXES = (1, 2, 0, -1, 1j, 0.5 + 2j, -1.5 - 0.25j, 3 - 1j)
_MOST_POINTS = 20_000


class Law(NamedTuple):
    """An equation in some variables. `sides(*values)` computes its two sides.

    `text` has a format string for each side, or "" for a right side that is a plain value.
    """

    variables: int
    sides: Callable[..., tuple[Any, Any]]
    text: tuple[str, str]


def commutativity(op: Operator) -> list[Law]:
    """Exchanging any two neighbours changes nothing, so neither does any other order."""

    def exchange(items: Sequence[Any], k: int) -> list[Any]:
        return [*items[:k], items[k + 1], items[k], *items[k + 2 :]]

    def law(k: int) -> Law:
        text = (_call(op, holes), _call(op, exchange(holes, k)))
        return Law(op.arity, lambda *x: (op.function(*x), op.function(*exchange(x, k))), text)

    holes = _holes(op.arity)
    return [law(k) for k in range(op.arity - 1)]


def associativity(op: Operator) -> list[Law]:
    name, f = op.name, op.function
    text = (f"{name}({name}({{0}}, {{1}}), {{2}})", f"{name}({{0}}, {name}({{1}}, {{2}}))")
    return [Law(3, lambda a, b, c: (f(f(a, b), c), f(a, f(b, c))), text)]


def idempotence(op: Operator) -> list[Law]:
    text = (_call(op, ["{0}"] * op.arity), "")
    return [Law(1, lambda a: (op.function(*[a] * op.arity), a), text)]


def neutrality(op: Operator, value: Scalar) -> list[Law]:
    return [
        Law(1, lambda a: (op.function(value, a), a), (f"{op.name}({value}, {{0}})", "")),
        Law(1, lambda a: (op.function(a, value), a), (f"{op.name}({{0}}, {value})", "")),
    ]


def annihilation(op: Operator, value: Scalar) -> list[Law]:
    """That `value` as an argument is also the result: one law for each position."""

    def law(k: int) -> Law:
        text = _call(op, _insert(_holes(op.arity - 1), k, str(value)))
        return Law(op.arity - 1, lambda *x: (op.function(*_insert(x, k, value)), value), (text, ""))

    return [law(k) for k in range(op.arity)]


def distribution(op: Operator, over: Operator) -> list[Law]:
    """That `op` distributes over `over`, by position. The first two variables are aggregated."""
    f, g = op.function, over.function

    def law(k: int) -> Law:
        def sides(a: Any, b: Any, *rest: Any) -> tuple[Any, Any]:
            apart = g(f(*_insert(rest, k, a)), f(*_insert(rest, k, b)))
            return f(*_insert(rest, k, g(a, b))), apart

        def shown(argument: str) -> str:
            return _call(op, _insert(_holes(op.arity + 1)[2:], k, argument))

        text = (shown(_call(over, _holes(2))), _call(over, [shown("{0}"), shown("{1}")]))
        return Law(op.arity + 1, sides, text)

    return [law(k) for k in range(op.arity)]


def pinned(law: Law, last: Sequence[Scalar]) -> Law:
    """The law with its last variables fixed at these values, and without its text."""
    return Law(law.variables - len(last), lambda *first: law.sides(*first, *last), ("", ""))


def _holes(count: int) -> list[str]:
    return [f"{{{k}}}" for k in range(count)]


def _call(op: Operator, args: Sequence[str]) -> str:
    return f"{op.name}({', '.join(args)})"


def _insert(items: Sequence[Any], position: int, item: Any) -> list[Any]:
    return [*items[:position], item, *items[position:]]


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
            left, right = np.broadcast_arrays(*law.sides(*points), points[0])[:2]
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
    first, second = (side.format(*(x[at] for x in points)) for side in law.text)
    if not second:
        return f"{first} is {left[at]}, not {right[at]}"
    return f"{first} is {left[at]}, but {second} is {right[at]}"


def _combinations(samples: Array, count: int) -> list[Array]:
    """Every choice of `count` samples, or a fixed selection where those are too many."""
    if len(samples) ** count > _MOST_POINTS:
        return list(np.random.default_rng(0).choice(samples, (count, _MOST_POINTS)))
    return [axis.ravel() for axis in np.meshgrid(*[samples] * count, indexing="ij")]
