"""`jit` and `einsum`, which trace once for each signature and then rerun the program."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from galley_mlir.arrays.evaluation import split_options
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.arrays.traces import KEPT_TRACES, Traced
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.einsum import contract_subscripts, split_arguments
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.versioned import public

_OPTIONS = "_galley_options"
"""The attribute in which a `jit` function has its options, for what is made of it to take over."""


@public
def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Run a function of NumPy-style code as one optimized program. Its arrays become `Tensor`s.

    The function is traced once for each signature: the shapes and dtypes of its arrays, and the
    values of its integers, strings and other constants. Python floats are inputs, so a new one
    costs nothing. Called with a lazy array, it stays lazy. The options are those of `run`.
    """
    if function is None:
        split_options(options)
        return functools.partial(jit, **options)
    if not callable(function):
        raise ProgramError(f"jit takes a function, not {type(function).__name__}")
    call = Traced(function, options, Tensor._wrap, LazyArray).call

    @functools.wraps(function)
    def jitted(*args: Any, **kwargs: Any) -> Any:
        return call(args, kwargs)

    setattr(jitted, _OPTIONS, options)
    return jitted


def options_of(name: str, function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """These options, over those of the function if it comes from `jit`."""
    if not callable(function):
        raise ProgramError(f"{name} takes a function, not {type(function).__name__}")
    inherited = {k: x for k, x in getattr(function, _OPTIONS, {}).items() if k != "format"}
    split_options(merged := inherited | options)
    return merged


@public
def einsum(*arguments: Any, optimize: Any = None, **options: Any) -> Any:
    """`numpy.einsum` as a `Tensor`, or as a lazy array if any operand is one.

    The order of contraction is always optimized, so `optimize` is ignored. The options are
    NumPy's `dtype` and `casting`, and those of `run`.
    """
    subscripts, operands = split_arguments(arguments)
    arrays = tuple([x if hasattr(x, "dtype") else _as_array(x) for x in operands])
    settings = tuple(options.items())
    try:
        hash(settings)
    except TypeError:
        return _traced_einsum.__wrapped__(subscripts, settings).call(arrays, {})
    return _traced_einsum(subscripts, settings).call(arrays, {})


def _as_array(operand: Any) -> Any:
    as_view(operand)  # refuses what is no array of numbers
    return np.asarray(operand)


@functools.lru_cache(maxsize=KEPT_TRACES)
def _traced_einsum(subscripts: Any, settings: tuple[tuple[str, Any], ...]) -> Traced:
    options = dict(settings)
    own = {name: options.pop(name) for name in ("dtype", "casting") if name in options}

    def contract(*operands: Any) -> LazyArray:
        return LazyArray(contract_subscripts(subscripts, *operands, **own))

    return Traced(contract, options, Tensor._wrap, LazyArray)
