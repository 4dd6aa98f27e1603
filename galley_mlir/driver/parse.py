"""The parse stage: from what the caller gave to a program in the input dialect, cut into stages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from galley_mlir import frontend
from galley_mlir.backends import load_backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.late_stages import late_stages
from galley_mlir.driver.programs import Output, Request, StagedProgram
from galley_mlir.driver.redo import run_redo
from galley_mlir.driver.sparse_results import sparse_results
from galley_mlir.driver.stages import split_into_stages
from galley_mlir.errors import ProgramError, TensorError
from galley_mlir.frontend import InputType
from galley_mlir.frontend.text.extents import GivenExtents
from galley_mlir.frontend.text.spellings import respelt
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import Derivative, InputProgram, Query, shapes_defined
from galley_mlir.runtime.counters import timed
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.formats import parse_format
from galley_mlir.storage.storage import Storage

PARSED: BoundedCache[Any, Any] = BoundedCache(2048)
"""The cache of this stage. The key is a program with its options: text, or the input dialect.

Text is kept under `run`'s arguments as they were given, and under the checked options.
"""

_PYTHON_SCALARS = (bool, int, float, complex)


def parse(
    source: str | InputProgram,
    outputs: Any,
    format: Any,
    options: Options,
    types: Mapping[str, InputType] | None = None,
    extents: GivenExtents = (),
) -> Request:
    """Read a program's text, or take a lowered lazy array with its inputs' `types`."""
    names, types = None if outputs is None else _output_names(outputs), types or {}
    key: Any = (source, names, hashable(format), options, extents, *types.items())
    try:
        return PARSED[key]
    except KeyError:
        pass
    except TypeError:  # a format that cannot be hashed
        key = None
    format = dict(format) if isinstance(format, Mapping) else hashable(format)
    backend = load_backend(options.backend)
    if isinstance(source, str):
        with timed("planning_seconds"):
            syntax = frontend.parse(source)
        request = Request(syntax, syntax.inputs, names, format, options, backend, (), extents)
    else:
        request = Request(source, (*types,), names, format, options, backend, (*types.values(),))
    return request if key is None else PARSED.keep(key, request)


def hashable(value: Any) -> Any:
    """An option with its lists as tuples and its dicts as frozen sets, for use in a key."""
    if isinstance(value, Mapping):
        return frozenset((name, hashable(each)) for name, each in value.items())
    return tuple(map(hashable, value)) if isinstance(value, list) else value


def _output_names(outputs: Any) -> tuple[str, ...]:
    if isinstance(outputs, str):
        return (outputs,) if outputs else ()
    names = tuple(outputs) if isinstance(outputs, Iterable) else (outputs,)
    if not all(isinstance(name, str) for name in names):
        raise ProgramError(f"outputs must list names that the program assigns, not {outputs!r}.")
    return names


def named_tensors(request: Request, tensors: Any) -> dict[Any, Any]:
    """The caller's tensors in a dict, under the program's spellings. Unread ones become None."""
    if not isinstance(tensors, Mapping | None):
        raise ProgramError(
            f"The tensors must be a dict from names to arrays, such as {{'A': A}}, "
            f"not {type(tensors).__name__}."
        )
    given = respelt({} if tensors is None else tensors, request.inputs)
    return dict.fromkeys(given) | {name: given[name] for name in request.inputs if name in given}


def bind(request: Request, tensors: dict[Any, Any], inputs: dict[str, Storage]) -> StagedProgram:
    """Check the program against its inputs, and resolve the formats that were asked for."""
    types = {
        name: InputType(x.shape, x.dtype, type(tensors[name]) in _PYTHON_SCALARS)
        for name, x in inputs.items()
    }
    if isinstance(request.source, InputProgram):
        for name, (shape, dtype, _) in zip(request.inputs, request.types, strict=True):
            if types[name][:2] != (shape, dtype):
                raise TensorError(
                    f"{name} must have the shape {shape} and the dtype {dtype}, "
                    "as in the lazy array. Use jit for code that takes other shapes, or build the "
                    "expression again if you changed an operand in place."
                )
        bound = frontend.BoundProgram(request.source, {"result": request.source.outputs[0]}, (), {})
    else:
        with timed("planning_seconds"):
            given = types, request.outputs, tensors, request.extents
            bound = frontend.bind(request.source, *given, request.options.max_steps is not None)
    ranks = {name: len(x.shape) for name, x in types.items()} | {
        name: len(shape)
        for x in bound.program.statements
        for name, shape in shapes_defined(x).items()
    }
    asked = _asked_formats(request.format, tuple(bound.outputs))
    outputs = tuple(
        Output(name, x, None if asked.get(name) is None else parse_format(asked[name], ranks[x]))
        for name, x in bound.outputs.items()
    )
    formats = {x.statement: x.format for x in outputs if x.format is not None}
    shared = staged(bound.program, request.options, formats)
    return replace(shared, outputs=outputs, checks=bound.checks, error_flags=bound.error_flags)


def _asked_formats(format: Any, outputs: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(format, Mapping):
        return dict.fromkeys(outputs, format)
    asked = respelt(format, outputs)
    for name in asked.keys() - outputs:
        raise ProgramError(f"format names {name!r}, which is not an output: {', '.join(outputs)}.")
    return asked


def staged(program: InputProgram, options: Options, formats: Mapping[str, Format]) -> StagedProgram:
    """Cut a program in the input dialect into stages, or find it in the cache."""
    key = (program, options, *formats.items())
    if (known := PARSED.get(key)) is not None:
        return known
    backend = load_backend(options.backend)
    backend.check(program)
    context = Context(options, resolve_estimator(options.estimator), formats=formats, redo=run_redo)
    late = late_stages(program, options.memory_limit)
    stages = () if late else split_into_stages(program)
    computed = {x.name for x in program.statements if isinstance(x, Query | Derivative)}
    views = tuple(name for name in program.outputs if name not in computed)
    outputs = tuple(Output(name, name, formats.get(name)) for name in program.outputs)
    whole = StagedProgram(program, stages, views, outputs, backend, context, late=late)
    return PARSED.keep(key, replace(whole, sparse_results=sparse_results(program, formats)))
