"""`top_k` and `keep_top_k`: the largest or smallest entries along an axis."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.arrays.traces import KEPT_TRACES, Traced
from galley_mlir.frontend.lazy.operands import as_integer, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.verbs import sorts
from galley_mlir.versioned import public


@public
def top_k(x: Any, k: Any, *, axis: int = -1, largest: bool = True, **options: Any) -> Any:
    """`(values, indices)` of the `k` largest or smallest entries along an axis, best first.

    Unstored entries take part, ties go to the lowest position, and NaN is larger than everything.
    `k` is cut to the extent. The results are lazy if `x` is. The options are those of `run`.
    """
    if isinstance(k, LazyArray) and not k.shape and k.dtype.kind in "iu":
        raise UnsupportedError(
            "k sets the shape of top_k's results, so it cannot be lazy or traced. Pass int(k), "
            "which jit takes as a constant, or use keep_top_k, whose k may be an input."
        )
    return _call(_top_k, x, as_integer(k, "k"), axis, largest, options)


@public
def keep_top_k(x: Any, k: Any, *, axis: int = -1, largest: bool = True, **options: Any) -> Any:
    """`x` at the places that `top_k` finds, and 0 elsewhere.

    The result is lazy if `x` or `k` is. The options are those of `run`.
    """
    count = k if isinstance(k, LazyArray) else as_integer(k, "k")
    return _call(_keep_top_k, x, count, axis, largest, options)


def _top_k(x: Any, k: int, axis: int, largest: bool) -> tuple[LazyArray, ...]:
    return tuple(map(LazyArray, sorts.top_k(x, k, axis, largest)))


def _keep_top_k(x: Any, k: Any, axis: int, largest: bool) -> LazyArray:
    return LazyArray(sorts.keep_top_k(x, k if isinstance(k, int) else as_view(k), axis, largest))


def _call(
    function: Callable[..., Any], x: Any, k: Any, axis: Any, largest: Any, options: dict[str, Any]
) -> Any:
    if not hasattr(x, "dtype"):
        as_view(x)  # refuses what is no array of numbers
        x = np.asarray(x)
    largest = bool(largest) if isinstance(largest, np.bool_) else largest
    arguments, settings = (x, k, as_integer(axis, "an axis"), largest), tuple(options.items())
    try:
        hash(settings)
    except TypeError:
        return _traced.__wrapped__(function, settings).call(arguments, {})
    return _traced(function, settings).call(arguments, {})


@functools.lru_cache(maxsize=KEPT_TRACES)
def _traced(function: Callable[..., Any], settings: tuple[tuple[str, Any], ...]) -> Traced:
    return Traced(function, dict(settings), Tensor._wrap, LazyArray)
