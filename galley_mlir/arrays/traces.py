"""Traces a function once for each signature of its arguments, and then reruns the program."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.arrays.arguments import LazyArgumentError, is_traced, replaced, signature
from galley_mlir.arrays.evaluation import TRACING, Wrap, finish, read_input, split_options, stage
from galley_mlir.arrays.loop_state import present_state
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.run import run
from galley_mlir.errors import ConvergenceError
from galley_mlir.frontend.lazy.graph import Input, LazyBase, Placeholder, StateLayout, View, view_of
from galley_mlir.frontend.lazy.lowering import lower_to_inputs, state_layouts
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.refusals import TracedFloatError, TracedValueError
from galley_mlir.runtime.jit.compiler import expect_kernels
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage.ingest import TensorBase, as_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import supported_dtype

Function = Callable[..., Any]
Runs = Callable[[StagedProgram, dict[str, Storage]], dict[str, Storage]]
KEPT_TRACES = 256


class _Slot(int):
    """The position of an output, which stands for it in what the function returns."""


class FunctionTrace(NamedTuple):
    """The program that one call built, and where its inputs come from and its outputs go."""

    program: StagedProgram
    arguments: list[tuple[str, int]]
    """Input names, each with its position among the call's arrays."""
    constants: dict[str, Storage]
    captured: list[tuple[str, Input]]
    """Raw arrays that the function read from outside. They may change, so each call reads them."""
    returned: Any
    """What the function returned, with a `_Slot` in place of each array."""
    is_flat: bool
    """Whether that is a plain tuple of arrays."""
    layouts: list[StateLayout]

    def inputs(self, arrays: Sequence[Any]) -> dict[str, Storage]:
        tensors = self.constants.copy()
        for name, position in self.arguments:
            given = arrays[position]
            if isinstance(given, TensorBase):
                tensors[name] = given._storage
            else:
                tensors[name] = as_storage(given, "An argument", check_compressed)
        for name, node in self.captured:
            tensors[name] = read_input(node)
        return tensors

    def run(self, arrays: Sequence[Any], wrap: Wrap, runner: Runs = run) -> Any:
        try:
            stored = runner(self.program, self.inputs(arrays))
        except ConvergenceError as error:
            present_state(error, wrap, self.layouts)
            raise
        results = [
            wrap(stored[name], False) if format is None else finish(stored[name], format, wrap)
            for _, name, format in self.program.outputs
        ]
        return self.returning(results)

    def returning(self, results: Sequence[Any]) -> Any:
        """What the function returned, with these results for its arrays."""
        if type(self.returned) is _Slot:
            return results[0]
        if self.is_flat:
            return tuple(results)
        return replaced(self.returned, lambda x: results[x] if type(x) is _Slot else x)


class Traced:
    """A function of lazy arrays, with the program that it builds for each signature.

    The function gets a lazy array of the class `kind` for each array among its arguments.
    """

    def __init__(
        self, function: Function, options: dict[str, Any], wrap: Wrap, kind: type[LazyBase]
    ) -> None:
        self._function, self._options, self._wrap, self._kind = function, options, wrap, kind
        self._planning, self._format = split_options(options)
        if self._planning.backend == "mlir":
            expect_kernels()
        self._traces: BoundedCache[Hashable, FunctionTrace] = BoundedCache(KEPT_TRACES)
        self._by_traits: BoundedCache[Hashable, FunctionTrace] = BoundedCache(KEPT_TRACES)
        """The same under a quicker key, for a step that is fed `Tensor`s alone."""
        self._with_floats = True  # false once the function has needed the value of a float

    def __reduce__(self) -> tuple[Any, ...]:
        """Traces hold machine code, so cloudpickle sends a `jit` function without them."""
        return Traced, (self._function, self._options, self._wrap, self._kind)

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        traits = tuple([x._storage.traits if isinstance(x, TensorBase) else None for x in args])
        if not kwargs and (trace := self._by_traits.get(traits)) and not TRACING.get():
            return trace.run(args, self._wrap)
        if (found := self.traced(args, kwargs)) is None:
            return self._inline(args, kwargs)
        trace, arrays = found
        if not kwargs and _settles_signature(traits):
            self._by_traits.keep(traits, trace)
        return trace.run(arrays, self._wrap)

    def traced(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[FunctionTrace, list[Any]] | None:
        """The call's trace and its arrays, or None if the call is part of a larger graph."""
        with_floats = self._with_floats
        arrays: list[Any] = []
        try:
            shapes = signature((args, kwargs) if kwargs else args, arrays, with_floats)
        except LazyArgumentError:
            return None
        if TRACING.get():
            return None
        key = (shapes, bool(kwargs), _repeats(arrays))
        trace = self._traces.get(key)
        if trace is None:
            try:
                trace = self._traces.keep(key, self._trace((args, kwargs), arrays, with_floats))
            except TracedFloatError:
                if not with_floats:
                    raise
                self._with_floats = False
                return self.traced(args, kwargs)
        return trace, arrays

    def _inline(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call the function on lazy arrays, so that it adds to the graph of its caller."""

        def lazy(value: Any) -> Any:
            return self._kind(as_view(value)) if is_traced(value, False) else value

        args, kwargs = replaced((args, kwargs), lazy)
        return self._function(*args, **kwargs)

    def _trace(self, arguments: Any, arrays: list[Any], with_floats: bool) -> FunctionTrace:
        """Call the function with a stand-in for each of the arrays in `(args, kwargs)`."""
        stand_ins = [self._kind(_stand_in(x, position)) for position, x in enumerate(arrays)]
        positions = iter(_repeats(arrays) or range(len(arrays)))
        args, kwargs = replaced(
            arguments, lambda x: stand_ins[next(positions)] if is_traced(x, with_floats) else x
        )
        token = TRACING.set(True)
        try:
            returned = self._function(*args, **kwargs)
        finally:
            TRACING.reset(token)
        return self._compile(returned, stand_ins)

    def _compile(self, returned: Any, stand_ins: list[LazyBase]) -> FunctionTrace:
        lazies: list[Any] = []

        def slot(value: Any) -> Any:
            if not isinstance(value, LazyBase | np.ndarray):
                return value
            lazies.append(value)
            return _Slot(len(lazies) - 1)

        returned = replaced(returned, slot)
        program, inputs = stage(lazies, self._planning, self._format)
        own = {id(node) for node in lower_to_inputs(stand_ins)[1].values()}
        is_flat = type(returned) is tuple and all(type(x) is _Slot for x in returned)
        trace = FunctionTrace(program, [], {}, [], returned, is_flat, state_layouts(lazies))
        for name, node in inputs.items():
            if isinstance(node.value, TensorBase | Storage | np.generic):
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


def _settles_signature(traits: tuple[Any, ...]) -> bool:
    """Whether all arguments have traits, and no two could be the same matrix."""
    if None in traits:
        return False
    matrices = [x for x in traits if len(x.shape) > 1]
    return len(set(matrices)) == len(matrices)


def _repeats(arrays: list[Any]) -> tuple[int, ...] | None:
    """Where each array first occurs, if a matrix is given twice: `f(A, A)` converts A once.

    A vector costs nothing to read twice, and a loop often starts with one in two roles.
    """
    if len(set(map(id, arrays))) == len(arrays):
        return None
    first: dict[int, int] = {}
    found = [
        first.setdefault(id(x), k) if getattr(x, "ndim", 0) > 1 else k for k, x in enumerate(arrays)
    ]
    return None if found == list(range(len(arrays))) else tuple(found)


def _stand_in(value: Any, position: int) -> View:
    if type(value) in (float, complex):
        node = Input((), np.dtype(type(value)), (), Placeholder(position, is_python_number=True))
        return View(node, (), (), weak=True)
    dtype = supported_dtype(value.dtype, "An argument")
    return view_of(Input(tuple(map(int, value.shape)), dtype, (), Placeholder(position)))
