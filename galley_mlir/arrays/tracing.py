"""`jit` and `einsum`: trace once for each signature, then go straight to the executable."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.arrays.arguments import LazyArgumentError, is_traced, replaced, signature
from galley_mlir.arrays.computing import (
    TRACING,
    lazy,
    output_formats,
    read_input,
    split_options,
)
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.driver import Executable, executable_for, finish
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import LazyArray
from galley_mlir.frontend.lazy.einsum import contract_subscripts, split_arguments
from galley_mlir.frontend.lazy.graph import Input, Placeholder, View, view_of
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.frontend.lazy.refusals import TracedFloatError, TracedValueError
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import supported_dtype

_KEPT_TRACES = 256


class _Output(NamedTuple):
    name: str
    format: Any


class _Slot:
    """Where an output goes in what the function returns."""

    def __init__(self, position: int) -> None:
        self.position = position


class _Trace(NamedTuple):
    executable: Executable | None
    arguments: list[tuple[str, int]]
    """Input names, each with its position among the call's arrays."""
    constants: dict[str, Storage]
    captured: list[tuple[str, Input]]
    """Raw arrays that the function read from outside. They may change, so each call reads them."""
    outputs: list[_Output]
    returned: Any

    def run(self, arrays: list[Any]) -> Any:
        tensors = self.constants.copy()
        for name, position in self.arguments:
            tensors[name] = as_storage(arrays[position], "An argument")
        for name, node in self.captured:
            tensors[name] = read_input(node)
        stored = {} if self.executable is None else self.executable.run(tensors)
        results = [finish(stored[name], format) for name, format in self.outputs]
        if type(self.returned) is _Slot:
            return results[0]
        return replaced(self.returned, lambda x: results[x.position] if type(x) is _Slot else x)


class Traced:
    """A function with its traces."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._given = function, options
        self._options, self._format = split_options(options)
        self._traces: dict[Hashable, _Trace] = {}
        self._with_floats = True

    def __reduce__(self) -> tuple[Any, ...]:
        """Traces hold machine code, so cloudpickle sends a `jit` function without them."""
        return Traced, (self._function, self._given)

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        with_floats = self._with_floats
        arrays: list[Any] = []
        try:
            shapes = signature((args, kwargs) if kwargs else args, arrays, with_floats)
        except LazyArgumentError:
            return self._inline(args, kwargs)
        if TRACING.get():
            return self._inline(args, kwargs)
        key = (shapes, bool(kwargs), _repeats(arrays))
        trace = self._traces.get(key)
        if trace is None:
            try:
                trace = self._trace(args, kwargs, key[2], with_floats)
            except TracedFloatError:
                if not with_floats:
                    raise
                self._with_floats = False
                return self.call(args, kwargs)
            for oldest in list(self._traces)[: 1 - _KEPT_TRACES]:
                self._traces.pop(oldest, None)
            self._traces[key] = trace
        return trace.run(arrays)

    def _inline(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        args, kwargs = replaced((args, kwargs), lambda x: lazy(x) if is_traced(x, False) else x)
        return self._function(*args, **kwargs)

    def _trace(
        self,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        repeats: tuple[int, ...] | None,
        with_floats: bool,
    ) -> _Trace:
        stand_ins: list[LazyArray] = []

        def stand_in(value: Any) -> Any:
            if not is_traced(value, with_floats):
                return value
            position = len(stand_ins)
            first = repeats[position] if repeats else position
            stand_ins.append(stand_ins[first] if first < position else _stand_in(value, position))
            return stand_ins[-1]

        args, kwargs = replaced((args, kwargs), stand_in)
        token = TRACING.set(True)
        try:
            returned = self._function(*args, **kwargs)
        finally:
            TRACING.reset(token)
        return self._compile(returned, stand_ins)

    def _compile(self, returned: Any, stand_ins: list[LazyArray]) -> _Trace:
        lazies: list[Any] = []

        def slot(value: Any) -> Any:
            if not isinstance(value, LazyArray | np.ndarray):
                return value
            lazies.append(value)
            return _Slot(len(lazies) - 1)

        returned = replaced(returned, slot)
        program, inputs = lower_to_inputs(lazies)
        own = {id(node) for node in lower_to_inputs(stand_ins)[1].values()}
        formats = output_formats(self._format, program, lazies)
        executable = executable_for(program, self._options, formats) if lazies else None
        outputs = [_Output(name, formats.get(name)) for name in program.outputs]
        trace = _Trace(executable, [], {}, [], outputs, returned)
        for name, node in inputs.items():
            if isinstance(node.value, Tensor | np.generic):
                trace.constants[name] = read_input(node)
            elif not isinstance(node.value, Placeholder):
                trace.captured.append((name, node))
            elif id(node) in own:
                trace.arguments.append((name, node.value.position))
            else:
                raise TracedValueError(
                    "the function uses a lazy array left over from another trace; "
                    "keep no arrays between calls, and pass them as arguments"
                )
        return trace


def _repeats(arrays: list[Any]) -> tuple[int, ...] | None:
    """Where each array first occurs, if any is given twice: `f(A, A)` reads and converts A once."""
    if len(set(map(id, arrays))) == len(arrays):
        return None
    first: dict[int, int] = {}
    found = [first.setdefault(id(x), k) if np.ndim(x) else k for k, x in enumerate(arrays)]
    return None if found == list(range(len(arrays))) else tuple(found)


def _stand_in(value: Any, position: int) -> LazyArray:
    if type(value) in (float, complex):
        node = Input((), np.dtype(type(value)), (), Placeholder(position, is_python_number=True))
        return LazyArray(View(node, (), (), weak=True))
    dtype = supported_dtype(value.dtype, "An argument")
    return LazyArray(view_of(Input(tuple(map(int, value.shape)), dtype, (), Placeholder(position))))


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
    call = Traced(function, options).call

    @functools.wraps(function)
    def jitted(*args: Any, **kwargs: Any) -> Any:
        return call(args, kwargs)

    return jitted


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
    lazy(operand)  # refuses what is no array of numbers
    return np.asarray(operand)


@functools.lru_cache(maxsize=_KEPT_TRACES)
def _traced_einsum(subscripts: Any, settings: tuple[tuple[str, Any], ...]) -> Traced:
    options = dict(settings)
    own = {name: options.pop(name) for name in ("dtype", "casting") if name in options}
    return Traced(lambda *xs: LazyArray(contract_subscripts(subscripts, *xs, **own)), options)
