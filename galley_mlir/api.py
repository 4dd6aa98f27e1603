"""`run` and `compile`."""

from __future__ import annotations

import difflib
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

from galley_mlir.arrays.evaluation import finish
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.loop_state import present_state
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.backends import load_backend
from galley_mlir.backends.options import parse_options
from galley_mlir.backends.reports import logical_text, physical_text, stage_reports
from galley_mlir.driver import run as driver
from galley_mlir.driver.forecast import forecast_program
from galley_mlir.driver.optimize import optimize
from galley_mlir.driver.parse import PARSED, hashable, named_tensors, parse
from galley_mlir.driver.programs import Request
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.frontend import InputType
from galley_mlir.frontend.lazy.lowering import lower_to_inputs, state_layouts
from galley_mlir.frontend.text.extents import checked_extents
from galley_mlir.frontend.text.spellings import respelt
from galley_mlir.stats import Estimator
from galley_mlir.threadsafe import kept_property
from galley_mlir.versioned import public

# The default back end loads with the package, so that a first call does not wait for it.
load_backend("mlir")


@public
def run(
    expr: Any,
    tensors: Mapping[str, Any] | None = None,
    *,
    outputs: Iterable[str] | None = None,
    format: Any = None,
    extents: Mapping[str, int] | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    search: str = "exact",
    estimator: str | Estimator[Any] = "chain",
    distribute: bool = True,
    passes: str = "tuned",
    backend: str = "mlir",
    dump_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    max_steps: int | None = None,
) -> Any:
    """Optimize and run a program in index notation, or a lazy array.

    >>> import numpy as np
    >>> run("y[i] = sum[j](A[i,j] * x[j])", {"A": np.eye(2), "x": np.array([3.0, 4.0])}).to_numpy()
    array([3., 4.])

    Args:
        expr: The program's text, or a lazy array.
        tensors: The inputs by name: NumPy, SciPy or pydata/sparse arrays, scalars and `Tensor`s.
        outputs: Names to return, as a dict. By default the last statement's `Tensor` comes back.
        format: The result's format, or a dict of formats by name. By default the plan chooses.
        extents: The extents of indices that no access gives one, as in `{"g": 10}`.
        threads: By default, the cores that this process may use.
        memory_limit: Bytes, or a size such as `"2GB"`, beyond the inputs.
        search: `"exact"` or `"greedy"`, for the order in which indices are eliminated.
        estimator: `"chain"`, `"uniform"`, or an object that follows `Estimator`.
        distribute: Whether products of sums may be multiplied out.
        passes: `"tuned"`, or `"stock"` for upstream's sparsifier with only the passes it needs.
        backend: `"mlir"`, `"duckdb"` or `"dask"`.
        dump_dir: A folder that gets the plans as text, and a `.mlir` file for each kernel.
        progress: Whether long work shows a bar, when standard error is a terminal.
        max_steps: The most passes of a loop. One that needs more raises `ConvergenceError`.
    """
    settings = threads, memory_limit, search, estimator, distribute, passes, backend, dump_dir
    given = None if extents is None else checked_extents(extents)
    key = (expr, outputs, format, settings, progress, given, max_steps, type(max_steps))
    try:
        request = PARSED[key]
    except (KeyError, TypeError):
        options = dict(zip(_SETTINGS, settings, strict=True), progress=progress, extents=extents)
        options["max_steps"] = max_steps
        request, tensors = _read_arguments(key, tensors, options)
    return _call(request, tensors, expr)


_wrap = Tensor._wrap
_SETTINGS = "threads memory_limit search estimator distribute passes backend dump_dir".split()


def _read_arguments(key: Any, tensors: Any, options: dict[str, Any]) -> tuple[Request, Any]:
    """The request of a call of `run`. Text is kept under the arguments, with lists as tuples."""
    expr, outputs, format, *settings = key
    if isinstance(outputs, Iterable) and not isinstance(outputs, str):
        outputs = tuple(outputs)
    key = (expr, outputs, hashable(format), *settings)
    try:
        return PARSED[key], tensors
    except (KeyError, TypeError) as error:
        can_keep = isinstance(error, KeyError) and isinstance(expr, str)
    request, tensors = read_program(expr, tensors, outputs=outputs, format=format, **options)
    return PARSED.keep(key, request) if can_keep else request, tensors


class LazyArrays(tuple[LazyArray, ...]):
    """Several as one program, which only `explain` takes."""


def read_program(
    expr: Any,
    tensors: Any,
    /,
    outputs: Any = None,
    format: Any = None,
    extents: Any = None,
    **options: Any,
) -> tuple[Request, dict[str, Any]]:
    """The request for text or a lazy array, and its tensors: the caller's, then the array's own."""
    checked = parse_options(**options)
    given = () if extents is None else checked_extents(extents)
    if isinstance(expr, str):
        request = parse(expr, outputs, format, checked, extents=given)
        return request, named_tensors(request, tensors)
    if not (lazies := _lazies_of(expr)):
        raise ProgramError(
            f"A program is text, such as 'y[i] = A[i,j] * x[j]', or a lazy array, "
            f"not {type(expr).__name__}."
        )
    if outputs is not None:
        raise ProgramError("A lazy array has no named outputs. Pass several to compute().")
    if given:
        raise ProgramError("A lazy array has no named indices, so leave extents out.")
    program, nodes = lower_to_inputs(lazies, keeps_state=checked.max_steps is not None)
    types = {name: InputType(node.shape, node.dtype) for name, node in nodes.items()}
    request = parse(program, None, format, checked, types)
    return request, {name: x.value for name, x in nodes.items()} | named_tensors(request, tensors)


def _lazies_of(expr: Any) -> tuple[LazyArray, ...]:
    return (expr,) if isinstance(expr, LazyArray) else expr if isinstance(expr, LazyArrays) else ()


def _call(request: Request, tensors: Any, expr: Any) -> Any:
    """Optimize, prepare and run. It gives a `Tensor`, or a dict of them if outputs are named."""
    program, inputs = optimize(request, tensors)
    try:
        results = driver.run(program, inputs)
    except ConvergenceError as error:
        present_error(error, expr)
        raise
    if request.outputs is not None:
        return {name: finish(results[x], format, _wrap) for name, x, format in program.outputs}
    _, name, format = program.outputs[0]
    return _wrap(results[name]) if format is None else finish(results[name], format, _wrap)


def present_error(error: ConvergenceError, expr: Any) -> None:
    """Give the error of a run of this text or lazy array its state as the caller knows it."""
    present_state(error, _wrap, state_layouts(_lazies_of(expr)))


class Program:
    """A program with its options, from `compile`. Call it with new tensors.

    Inputs that a call leaves out are those given to `compile`; if it also passes a name that is no
    input, it gets a warning. It plans again when shapes or sparsity change, and its attributes
    describe the plan for the tensors given to `compile`.
    """

    __module__ = "galley_mlir"

    def __init__(self, expr: Any, tensors: Mapping[str, Any] | None = None, **options: Any) -> None:
        request, given = read_program(expr, tensors, **options)
        self._request = request
        self._expr, self._options = expr, options
        if "outputs" in options:
            options["outputs"] = request.outputs  # an iterator is used up, and would not pickle
        if "extents" in options:
            options["extents"] = dict(request.extents)  # the caller may change theirs
        program, inputs = optimize(request, given)
        self._tensors = {name: given[name] for name in request.inputs if name in given}
        self._passed = named_tensors(request, tensors).keys() & request.inputs
        self._reports = forecast_program(program, inputs)
        for report in stage_reports(self._reports):
            program.backend.compile(report.description)

    def __call__(self, tensors: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        if tensors is not None and not isinstance(tensors, Mapping):
            raise ProgramError("Call a Program with a dict of tensors, or with tensors by keyword.")
        given = {**self._tensors, **(tensors or {}), **named}
        if len(given) > len(self._tensors):
            names = self._request.inputs
            passed = {**respelt(tensors or {}, names), **respelt(named, names)}
            if message := _misspelling(tuple(passed), names, tuple(self._tensors)):
                warnings.warn(message, stacklevel=2)
            given = self._tensors | passed
        return _call(self._request, given, self._expr)

    @property
    def logical_plan(self) -> str:
        """A line for each query, in index notation."""
        return logical_text(self._reports)

    @property
    def physical_plan(self) -> str:
        """Each query with its protocols, loop order, conversions and formats."""
        return physical_text(self._reports)

    @kept_property
    def mlir(self) -> str:
        """Each kernel as emitted, split by the marker of `mlir-opt --split-input-file`."""
        kernels = (kernel for x in stage_reports(self._reports) for kernel in x.description.kernels)
        return "// -----\n".join(code() for _, code in kernels)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the program and its tensors, and is compiled again where it is loaded."""
        passed = {name: x for name, x in self._tensors.items() if name in self._passed}
        return partial(Program, **self._options), (self._expr, passed)

    def __repr__(self) -> str:
        return f"<galley_mlir.Program of {', '.join(self._tensors) or 'no inputs'}>"


@lru_cache(maxsize=256)
def _misspelling(
    keys: tuple[Any, ...], names: tuple[str, ...], kept: tuple[str, ...]
) -> str | None:
    """The warning for a call that both passes a name that is no input and leaves an input out."""
    unknown = [str(key) for key in keys if key not in names]
    left_out = [name for name in kept if name not in keys]
    if not unknown or not left_out:
        return None
    key, name = max(
        itertools.product(unknown, left_out),
        key=lambda pair: difflib.SequenceMatcher(None, pair[0].lower(), pair[1].lower()).ratio(),
    )
    return (
        f"The program has no input {key!r}, so it is ignored. Did you mean {name!r}? "
        "The call leaves that out, so it has the value given to compile."
    )


@public
def compile(expr: Any, tensors: Mapping[str, Any] | None = None, **options: Any) -> Program:
    """Plan and compile a program for tensors like these. The options are those of `run`."""
    return Program(expr, tensors, **options)
