"""`run` and `compile`."""

from __future__ import annotations

import difflib
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver import parse_options
from galley_mlir.driver.dump import dump
from galley_mlir.driver.report import mlir_of
from galley_mlir.driver.source import Source
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.text.spellings import respelt
from galley_mlir.stats import Estimator
from galley_mlir.threadsafe import kept_property
from galley_mlir.versioned import public

_sources: BoundedCache[Any, Source] = BoundedCache(1024)


@public
def run(
    expr: Any,
    tensors: Mapping[str, Any] | None = None,
    *,
    outputs: Iterable[str] | None = None,
    format: Any = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    search: str = "exact",
    estimator: str | Estimator[Any] = "chain",
    distribute: bool = True,
    passes: str = "tuned",
    backend: str = "mlir",
    dump_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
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
        threads: By default, the cores that this process may use.
        memory_limit: Bytes, or a size such as `"2GB"`, beyond the inputs.
        search: `"exact"` or `"greedy"`, for the order in which indices are eliminated.
        estimator: `"chain"`, `"uniform"`, or an object that follows `Estimator`.
        distribute: Whether products of sums may be multiplied out.
        passes: `"tuned"`, or `"stock"` for upstream's sparsifier with only the passes it needs.
        backend: `"mlir"`, `"duckdb"` or `"dask"`.
        dump_dir: A folder that gets the plans as text, and a `.mlir` file for each kernel.
        progress: Whether long work shows a bar, when standard error is a terminal.
    """
    key = (
        expr,
        outputs,
        format,
        threads,
        memory_limit,
        search,
        estimator,
        distribute,
        passes,
        backend,
        dump_dir,
        progress,
    )
    try:
        source = _sources[key]
    except (KeyError, TypeError):
        source = _source_for(key)
    return source.run(tensors)


_OPTIONS = (
    "threads",
    "memory_limit",
    "search",
    "estimator",
    "distribute",
    "passes",
    "backend",
    "dump_dir",
    "progress",
)


def _source_for(arguments: tuple[Any, ...]) -> Source:
    """Text is cached under the arguments themselves, or their hashable twins."""
    expr, outputs, format, *settings = arguments
    if isinstance(outputs, Iterable) and not isinstance(outputs, str):
        outputs = tuple(outputs)
    key: Any = (expr, outputs, _frozen(format), *settings)
    try:
        known = _sources.get(key) if isinstance(expr, str) else None
    except TypeError:
        key = known = None
    if known is not None:
        return known
    format = dict(format) if isinstance(format, Mapping) else _frozen(format)
    source = Source(
        expr, outputs, format, parse_options(**dict(zip(_OPTIONS, settings, strict=True)))
    )
    return _sources.keep(key, source) if key is not None and isinstance(expr, str) else source


def _frozen(format: Any) -> Any:
    if isinstance(format, Mapping):
        return frozenset((name, _frozen(each)) for name, each in format.items())
    return tuple(map(_frozen, format)) if isinstance(format, list) else format


def make_source(expr: Any, options: Mapping[str, Any]) -> Source:
    """`options` are the keywords of `run`."""
    rest = {name: value for name, value in options.items() if name not in ("outputs", "format")}
    return Source(expr, options.get("outputs"), options.get("format"), parse_options(**rest))


class Program:
    """A program with its options, from `compile`. Call it with new tensors.

    Inputs that a call leaves out are those given to `compile`; if it also passes a name that is no
    input, it gets a warning. It plans again when shapes or sparsity change, and its attributes
    describe the plan for the tensors given to `compile`.
    """

    __module__ = "galley_mlir"

    def __init__(self, expr: Any, tensors: Mapping[str, Any] | None = None, **options: Any) -> None:
        self._source = source = make_source(expr, options)
        self._expr, self._options = expr, options
        if "outputs" in options:
            options["outputs"] = source.outputs  # an iterator is used up, and would not pickle
        binding, storages = source.bind(tensors)
        given = respelt(tensors or {}, source.names)
        self._tensors = {name: given[name] for name in source.names if name in given}
        self._reports = list(binding.executable.forecast(storages))
        for report in self._reports:
            report.compile_kernels()
        if source.options.dump_dir is not None:
            dump(source.options.dump_dir, binding.bound.program, self._reports)

    def __call__(self, tensors: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        if tensors is not None and not isinstance(tensors, Mapping):
            raise ProgramError("Call a Program with a dict of tensors, or with tensors by keyword.")
        given = {**self._tensors, **(tensors or {}), **named}
        if len(given) > len(self._tensors):
            names = self._source.names
            passed = {**respelt(tensors or {}, names), **respelt(named, names)}
            if message := _misspelling(tuple(passed), names):
                warnings.warn(message, stacklevel=2)
            given = self._tensors | passed
        return self._source.run(given)

    @property
    def logical_plan(self) -> str:
        """A line for each query, in index notation."""
        return "\n".join(str(report.plan) for report in self._reports)

    @property
    def physical_plan(self) -> str:
        """Each query with its protocols, loop order, conversions and formats."""
        return "\n".join(report.physical_text for report in self._reports)

    @kept_property
    def mlir(self) -> str:
        """Each kernel as emitted, split by the marker of `mlir-opt --split-input-file`."""
        return "// -----\n".join(
            mlir_of(query) for report in self._reports for query in report.kernels
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the program and its tensors, and is compiled again where it is loaded."""
        return partial(Program, **self._options), (self._expr, self._tensors)

    def __repr__(self) -> str:
        return f"<galley_mlir.Program of {', '.join(self._source.names) or 'no inputs'}>"


@lru_cache(maxsize=256)
def _misspelling(keys: tuple[Any, ...], names: tuple[str, ...]) -> str | None:
    """The warning for a call that both passes a name that is no input and leaves an input out."""
    unknown = [str(key) for key in keys if key not in names]
    left_out = [name for name in names if name not in keys]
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
