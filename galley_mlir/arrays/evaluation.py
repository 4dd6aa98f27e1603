"""Runs the graphs of lazy arrays through the driver."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from galley_mlir.arrays.loop_state import present_state
from galley_mlir.backends.options import Options, parse_options
from galley_mlir.driver.parse import staged
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.run import run
from galley_mlir.errors import ConvergenceError, ProgramError, TensorError
from galley_mlir.frontend.lazy import known
from galley_mlir.frontend.lazy.graph import Input, Placeholder, View, node_of
from galley_mlir.frontend.lazy.lowering import lower_to_inputs, state_layouts
from galley_mlir.frontend.lazy.refusals import TracedFloatError, TracedValueError
from galley_mlir.ir.formats import Format
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage.formats import parse_format
from galley_mlir.storage.held import is_held
from galley_mlir.storage.ingest import TensorBase, as_storage
from galley_mlir.storage.storage import Storage

Wrap = Callable[[Storage, bool], Any]
"""`Tensor._wrap`, which makes a `Tensor` of a storage and of whether its format was asked for."""

TRACING: ContextVar[bool] = ContextVar("tracing", default=False)
"""Whether `jit` is calling the user's function."""


def evaluate(lazies: Sequence[Any], options: dict[str, Any], wrap: Wrap) -> list[Any]:
    """The `Tensor` of each lazy array or view, from one program. The options are those of `run`."""
    program, inputs = stage(lazies, *split_options(options))
    try:
        stored = run(program, {name: read_input(node) for name, node in inputs.items()})
    except ConvergenceError as error:
        present_state(error, wrap, state_layouts(lazies))
        raise
    return [finish(stored[name], format, wrap) for _, name, format in program.outputs]


def finish(storage: Storage, format: Format | None, wrap: Wrap) -> Any:
    """A result as the caller's `Tensor`, in the format asked for, if any."""
    if format is None:
        return wrap(storage, False)
    return wrap(storage if storage.format == format else storage.converted(format), True)


def split_options(options: dict[str, Any]) -> tuple[Options, Any]:
    """Split the keywords of `run` into the parsed options and the `format` of the results."""
    others = {name: value for name, value in options.items() if name != "format"}
    return parse_options(**others), options.get("format")


def stage(
    lazies: Sequence[Any], options: Options, format: Any
) -> tuple[StagedProgram, dict[str, Input]]:
    """The program of the lazy arrays, with results in the `format` asked for, and its inputs."""
    program, inputs = lower_to_inputs(lazies, keeps_state=options.max_steps is not None)
    places = range(len(lazies))
    asked = format if isinstance(format, dict) else dict.fromkeys(places, format)
    if unknown := [key for key in asked if key not in places]:
        raise ProgramError(f"format has the key {unknown[0]!r}, which is not in {places}")
    formats = {
        program.outputs[place]: parse_format(spec, np.ndim(lazies[place]))
        for place, spec in asked.items()
        if spec is not None
    }
    return staged(program, options, formats), inputs


def read_input(node: Input) -> Storage:
    """The storage of an input as it is now, which must still have the node's shape and dtype."""
    if isinstance(node.value, Placeholder):
        raise TracedValueError("this lazy array was made inside jit and has no value; return it")
    storage = as_storage(node.value, "An operand", check_compressed)
    if storage.shape != node.shape or storage.dtype != node.dtype:
        raise TensorError(
            f"An operand had shape {node.shape} and dtype {node.dtype} when it was used, but now "
            f"has {storage.shape} and {storage.dtype}. Build the expression again."
        )
    return storage


def refuse_while_tracing(lazies: Sequence[Any]) -> None:
    """Raise if `jit` is tracing, when lazy arrays have shapes and dtypes but no values."""
    if TRACING.get():
        raise _no_value(
            [x for x in _input_values(lazies) if not isinstance(x, np.generic)],
            "inside jit an array has no value yet, nor inside grad, so bool(), float(), "
            "np.asarray() and compute() cannot be used; choose with np.where, wrap a NumPy array "
            "that it indexes in gm.lazy, or return the array and look at it outside",
        )


def _input_values(lazies: Sequence[Any]) -> list[Any]:
    return [node.value for node in lower_to_inputs(lazies)[1].values()]


def _no_value(unknown: list[Any], message: str) -> TracedValueError:
    """The error for a value that depends on these inputs, which a trace does not know."""
    if unknown and all(isinstance(x, Placeholder) and x.is_python_number for x in unknown):
        return TracedFloatError("inside jit, this float argument has no value yet")
    return TracedValueError(message)


def _compute_now(view: View, refusal: str) -> Storage:
    """The view's storage. While `jit` traces, it may read only what no later call can change."""
    if TRACING.get():
        fixed = TensorBase | Storage | np.generic
        if unknown := [x for x in _input_values([view]) if not isinstance(x, fixed)]:
            raise _no_value(unknown, refusal)
    if isinstance(node := node_of(view), Input):
        return read_input(node)
    is_on_dask = "dask" in sys.modules and any(map(_is_dasks, _input_values([view])))
    return evaluate([view], {"backend": "dask"} if is_on_dask else {}, lambda x, _: x)[0]


def _is_dasks(value: Any) -> bool:
    """Whether an input lies on Dask's workers, where a shape that depends on it is worked out."""
    storage = value._storage if isinstance(value, TensorBase) else value
    return is_held(storage) if isinstance(storage, Storage) else hasattr(value, "__dask_graph__")


known.compute_with(_compute_now)
