"""Into lazy arrays, and out of them."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from galley_mlir.arrays.tensor import Tensor
from galley_mlir.driver import Options, executable_for, finish, parse_options
from galley_mlir.errors import ProgramError, TensorError
from galley_mlir.frontend.lazy import LazyArray
from galley_mlir.frontend.lazy.graph import Input, Placeholder
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.refusals import TracedFloatError, TracedValueError
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import InputProgram
from galley_mlir.storage.formats import parse_format
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

TRACING: ContextVar[bool] = ContextVar("tracing", default=False)
"""Whether `jit` is calling the user's function."""


def lazy(x: Any) -> LazyArray:
    """`x` as a lazy array, on which NumPy-style code builds a program instead of running.

    A raw array is not copied: its values are read when a result is computed.
    """
    return x if isinstance(x, LazyArray) else LazyArray(as_view(x))


def compute(*lazies: Any, **options: Any) -> Any:
    """The `Tensor` of one lazy array, or a tuple for several, which share their work.

    The options are those of `run`. `format` applies to every result, or is a dict by position.
    """
    if not lazies:
        raise ProgramError("compute needs at least one lazy array")
    if TRACING.get():
        raise _no_value(lazies)
    results = evaluate(lazies, *split_options(options))
    return results[0] if len(results) == 1 else tuple(results)


def evaluate(lazies: Sequence[Any], options: Options, format: Any = None) -> list[Tensor]:
    program, inputs = lower_to_inputs(lazies)
    formats = output_formats(format, program, lazies)
    tensors = {name: read_input(node) for name, node in inputs.items()}
    results = executable_for(program, options, formats).run(tensors)
    return [finish(results[name], formats.get(name)) for name in program.outputs]


def split_options(options: dict[str, Any]) -> tuple[Options, Any]:
    """The options that shape a plan, and the format of the results."""
    others = {name: value for name, value in options.items() if name != "format"}
    return parse_options(**others), options.get("format")


def output_formats(format: Any, program: InputProgram, lazies: Sequence[Any]) -> dict[str, Format]:
    """The formats that are asked for, by the program's names of its outputs."""
    places = range(len(lazies))
    asked = format if isinstance(format, dict) else dict.fromkeys(places, format)
    if unknown := [key for key in asked if key not in places]:
        raise ProgramError(f"format has the key {unknown[0]!r}, which is not in {places}")
    return {
        program.outputs[place]: parse_format(spec, np.ndim(lazies[place]))
        for place, spec in asked.items()
        if spec is not None
    }


def read_input(node: Input) -> Storage:
    """The present values of an array that a graph refers to."""
    if isinstance(node.value, Placeholder):
        raise TracedValueError("this lazy array was made inside jit and has no value; return it")
    storage = as_storage(node.value, "An operand")
    if storage.shape != node.shape or storage.dtype != node.dtype:
        raise TensorError(
            f"An operand had shape {node.shape} and dtype {node.dtype} when it was used, but now "
            f"has {storage.shape} and {storage.dtype}. Build the expression again."
        )
    return storage


def _no_value(lazies: Sequence[Any]) -> TracedValueError:
    values = [node.value for node in lower_to_inputs(lazies)[1].values()]
    unknown = [x for x in values if not isinstance(x, np.generic)]
    if unknown and all(isinstance(x, Placeholder) and x.is_python_number for x in unknown):
        return TracedFloatError("inside jit, this float argument has no value yet")
    return TracedValueError(
        "inside jit an array has no value yet, so bool(), float(), np.asarray() and compute() "
        "cannot be used; choose with np.where, or return the array and look at it outside"
    )
