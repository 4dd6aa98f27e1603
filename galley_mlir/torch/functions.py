"""`function`: finds the program of each call, and which of its inputs are PyTorch's."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from galley_mlir.api import present_error, read_program
from galley_mlir.arrays.arguments import replaced
from galley_mlir.arrays.evaluation import TRACING
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.loop_state import present_state
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.arrays.traces import Traced
from galley_mlir.arrays.tracing import options_of
from galley_mlir.driver.optimize import optimize
from galley_mlir.driver.parse import named_tensors
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.torch.autograd import applied
from galley_mlir.torch.reading import Crossed, crossed


def function(f: Callable[..., Any] | str | None = None, /, **options: Any) -> Any:
    """`f` as a function of PyTorch tensors, dense or sparse, that takes part in autograd.

    `f` is NumPy-style code as for `jit`, or text, whose inputs are then passed by keyword. Other
    arrays may stand among the arguments as constants. The options are those of `run`.
    """
    if f is None:
        return functools.partial(function, **options)
    return TextFunction(f, options) if isinstance(f, str) else CodeFunction(f, options)


class _Function:
    """It pickles and copies as what it was made of, so a module that holds one can be saved."""

    def __init__(self, f: Any, options: dict[str, Any]) -> None:
        self._made_of = f, options

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._made_of

    @torch.compiler.disable
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        found: dict[int, tuple[Tensor, Crossed]] = {}

        def ours(value: Any) -> Any:
            if not isinstance(value, torch.Tensor):
                return value
            if id(value) not in found:
                own = crossed(value, "An argument")
                found[id(value)] = Tensor._wrap(own.storage), own
            return found[id(value)][0]

        args, kwargs = replaced((args, kwargs), ours)
        return self._call(args, kwargs, {id(tensor): own for tensor, own in found.values()})

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any], ours: dict[int, Crossed]) -> Any:
        """`ours` has what each `Tensor` that stands for one of PyTorch's was made of, by its id."""
        raise NotImplementedError


class CodeFunction(_Function):
    def __init__(self, f: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(f, options)
        merged = options_of("function", f, options)
        self._traced = Traced(f, merged, Tensor._wrap, LazyArray)
        functools.update_wrapper(self, f, updated=())

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any], ours: dict[int, Crossed]) -> Any:
        if (found := self._traced.traced(args, kwargs)) is None:
            if ours or not TRACING.get():
                raise ProgramError(
                    "a function of PyTorch tensors takes no lazy arrays; compute them first, or "
                    "call the function that it was made of"
                )
            return self._traced.call(args, kwargs)  # as a part of another such function
        trace, arrays = found
        theirs = {x: ours[id(arrays[k])] for x, k in trace.arguments if id(arrays[k]) in ours}
        try:
            return trace.returning(applied(trace.program, trace.inputs(arrays), theirs))
        except ConvergenceError as error:
            present_state(error, Tensor._wrap, trace.layouts)
            raise


class TextFunction(_Function):
    def __init__(self, text: str, options: dict[str, Any]) -> None:
        super().__init__(text, options)
        self._request = read_program(text, None, **options)[0]
        if "outputs" in options:
            options["outputs"] = self._request.outputs  # an iterator is used up

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any], ours: dict[int, Crossed]) -> Any:
        request = self._request
        if args:
            names = ", ".join(f"{name}=..." for name in request.inputs)
            raise ProgramError(f"a program's inputs are passed by keyword, as in f({names})")
        tensors = named_tensors(request, kwargs)
        program, inputs = optimize(request, tensors)
        theirs = {x: ours[id(tensors[x])] for x in inputs if id(tensors[x]) in ours}
        try:
            results = applied(program, inputs, theirs)
        except ConvergenceError as error:
            present_error(error, "")
            raise
        if request.outputs is None:
            return results[0]
        return {output.name: x for output, x in zip(program.outputs, results, strict=True)}
