"""`grad`, `value_and_grad`, `vjp`, `jvp` and `stop_gradient`: derivatives of NumPy-style code."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.arrays.arguments import replaced
from galley_mlir.arrays.evaluation import TRACING
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.leaves import leaves_like, leaves_of, put_together
from galley_mlir.arrays.pullbacks import pulled_now
from galley_mlir.arrays.tracing import jit, options_of
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import derivatives
from galley_mlir.frontend.lazy.graph import LazyBase, View, constant
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.versioned import public

Function = Callable[..., Any]


@public
def grad(
    function: Function, argnums: int | Sequence[int] = 0, has_aux: bool = False, **options: Any
) -> Function:
    """The gradient of a function that returns a scalar, compiled as by `jit`.

    >>> grad(lambda x: (x**2).sum())(np.array([1.0, 3.0])).to_numpy()
    array([2., 6.])

    `argnums` is the position of the argument to differentiate by, or several, which give a tuple.
    Each is an array or a float, or tuples, lists, dicts and dataclasses of them. The gradient by a
    sparse array is taken at its stored entries. With `has_aux` the function returns a pair
    `(scalar, aux)`, and this gives `(gradient, aux)`. The options are those of `run`.
    """
    both = _with_value("grad", function, argnums, has_aux)

    def gradient(*args: Any, **kwargs: Any) -> Any:
        value, found = both(*args, **kwargs)
        return (found, value[1]) if has_aux else found

    return _compiled(gradient, function, options)


@public
def value_and_grad(
    function: Function, argnums: int | Sequence[int] = 0, has_aux: bool = False, **options: Any
) -> Function:
    """As `grad`, but it gives `(value, gradient)`, or with `has_aux` `((value, aux), gradient)`."""
    return _compiled(_with_value("value_and_grad", function, argnums, has_aux), function, options)


@public
def vjp(function: Function, *primals: Any, has_aux: bool = False, **options: Any) -> Any:
    """`(function(*primals), pullback)`, and with `has_aux` also the second thing that it returns.

    `pullback(cotangent)` takes arrays like the results, and gives a tuple with each primal's
    cotangent. What it needs of the function's work is kept or computed again, by cost. Outside
    `jit`, each call of `vjp` traces the function. The options are those of `run`.
    """
    options = options_of("vjp", function, options)

    def lazily(*primals: Any) -> Any:
        call = _call(function, primals, {}, range(len(primals)), has_aux)
        results, structure = leaves_of(call.result, "the result")

        def pullback(cotangent: Any) -> Any:
            return call.cotangents(_seeds(results, structure, cotangent, "the cotangent"))

        return (call.result, pullback, *call.aux)

    if TRACING.get() or _has_lazy(primals):
        return lazily(*primals)

    def forward(*primals: Any) -> Any:
        call = _call(function, primals, {}, range(len(primals)), has_aux)
        return call.result, call.aux

    return pulled_now(forward, lambda *primals: lazily(*primals)[1], primals, options)


@public
def jvp(
    function: Function, primals: Any, tangents: Any, has_aux: bool = False, **options: Any
) -> Any:
    """`(function(*primals), its derivative along the tangents)`, and with `has_aux` also the aux.

    `primals` and `tangents` are tuples of the same structure and shapes. Outside `jit` each call
    traces the function. The options are those of `run`.
    """
    options = options_of("jvp", function, options)
    if not isinstance(primals, tuple | list) or not isinstance(tangents, tuple | list):
        raise ProgramError("jvp takes the primals and the tangents as tuples, as in (x,), (dx,)")

    def pushed(primals: Any, tangents: Any) -> Any:
        call = _call(function, primals, {}, range(len(primals)), has_aux)
        seeds = _seeds(call.variables, call.structure, tangents, "the tangents")
        results, structure = leaves_of(call.result, "the result")
        found = derivatives.derivatives([*map(as_view, results.values())], seeds, reverse=False)
        return (call.result, put_together(structure, [*map(LazyArray, found)]), *call.aux)

    return jit(pushed, **options)(tuple(primals), tuple(tangents))


@public
def stop_gradient(x: Any) -> Any:
    """`x`, which every derivative takes for a constant. It may be a nest of arrays."""
    return replaced(x, lambda x: LazyArray(derivatives.stopped(x)) if _has_lazy(x) else x)


class _Call(NamedTuple):
    """A call on variables. `structure` has the place of each among the chosen arguments."""

    variables: dict[str, View]
    structure: Any
    result: Any
    aux: tuple[Any, ...]

    def cotangents(self, seeds: Sequence[tuple[View, View]]) -> Any:
        found = derivatives.derivatives([*self.variables.values()], seeds, reverse=True)
        return put_together(self.structure, [*map(LazyArray, found)])


def _call(
    function: Function, args: Sequence[Any], kwargs: Any, chosen: Sequence[int], has_aux: bool
) -> _Call:
    """Call the function with variables in place of the arrays among the chosen arguments."""
    leaves, structure = leaves_of(tuple(args[k] for k in chosen), "")
    replaced(structure, _refuse_foreign)
    variables = {path: derivatives.variable(x, _called(path, chosen)) for path, x in leaves.items()}
    given = dict(
        zip(chosen, put_together(structure, [*map(LazyArray, variables.values())]), strict=True)
    )
    token = TRACING.set(True)  # a value that left the graph would take its derivative with it
    try:
        result = function(*(given.get(k, x) for k, x in enumerate(args)), **kwargs)
    finally:
        TRACING.reset(token)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise ProgramError("with has_aux=True the function must return a pair, (result, aux)")
    result, *aux = result if has_aux else (result,)
    results, layout = leaves_of(result, "")
    lazy = put_together(layout, [LazyArray(as_view(x)) for x in results.values()])
    return _Call(variables, structure, lazy, tuple(aux))


def _refuse_foreign(value: Any) -> None:
    """An array that is no leaf would be taken for a constant."""
    if hasattr(value, "shape"):
        raise UnsupportedError(
            f"a {type(value).__module__}.{type(value).__name__} cannot be differentiated by; pass "
            "a NumPy or SciPy array, or for PyTorch's tensors use galley_mlir.torch.function"
        )


def _called(path: str, chosen: Sequence[int]) -> str:
    """A leaf's path among the chosen arguments, such as `[0]['w']`, in words."""
    number, _, rest = path[1:].partition("]")
    return f"argument {chosen[int(number)]}{rest}"


def _seeds(
    primals: dict[str, Any], structure: Any, given: Any, what: str
) -> list[tuple[View, View]]:
    """Each float among the primals with its tangent or its cotangent."""
    views = map(as_view, primals.values())
    return [
        (primal, derivatives.seed_for(primal, seed, path))
        for primal, (path, seed) in zip(views, leaves_like(structure, given, what), strict=True)
        if primal.dtype.kind in "fc" and seed is not None
    ]


def _with_value(name: str, function: Function, argnums: Any, has_aux: bool) -> Function:
    numbers = tuple(argnums) if isinstance(argnums, tuple | list | range) else (argnums,)
    if not all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in numbers):
        raise ProgramError(f"argnums must be a position or a tuple of positions, not {argnums!r}")

    def both(*args: Any, **kwargs: Any) -> Any:
        if any(not -len(args) <= x < len(args) for x in numbers):
            raise ProgramError(
                f"argnums is {argnums!r}, but the call has {len(args)} positional arguments; "
                "pass what is to be differentiated by without a keyword"
            )
        chosen = [int(x) % len(args) for x in numbers]
        if len(set(chosen)) < len(chosen):
            raise ProgramError(f"argnums is {argnums!r}, which names an argument twice")
        call = _call(function, args, kwargs, chosen, has_aux)
        loss = _scalar(name, call.result)
        found = call.cotangents([(loss, constant(loss.dtype.type(1)))])
        value = (call.result, *call.aux) if has_aux else call.result
        return value, found if isinstance(argnums, tuple | list | range) else found[0]

    return both


def _scalar(name: str, result: Any) -> View:
    if not isinstance(result, LazyBase):
        mend = "; for a pair (loss, aux), pass has_aux=True" * isinstance(result, tuple | list)
        raise UnsupportedError(
            f"{name} needs a function that returns a scalar, not {type(result).__name__}{mend}"
        )
    view = as_view(result)
    if view.shape:
        raise UnsupportedError(
            f"{name} needs a function that returns a scalar, not an array of the shape "
            f"{view.shape}; reduce it, as with .sum(), or use vjp"
        )
    if view.dtype.kind != "f":
        raise UnsupportedError(
            f"{name} needs a function that returns a real float, not {view.dtype}; compute it in "
            "floats"
        )
    return view


def _compiled(derivative: Function, function: Function, options: dict[str, Any]) -> Function:
    options = options_of("grad", function, options)
    named = functools.wraps(function, updated=())(derivative)
    return jit(named, **options)


def _has_lazy(value: Any) -> bool:
    return any(isinstance(x, LazyBase) for x in leaves_of(value, "")[0].values())
