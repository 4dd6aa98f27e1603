"""A program as the caller gave it, with its options: text or a lazy array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from galley_mlir.arrays.evaluation import finish
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.backends.options import Options
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.executable import Executable, executable_for
from galley_mlir.driver.report import StageReport
from galley_mlir.driver.shortcuts import Shortcut, signature_of, single_kernel
from galley_mlir.errors import ProgramError, TensorError
from galley_mlir.frontend import BoundProgram, InputType, bind, parse, run_checks
from galley_mlir.frontend.lazy import LazyBase, lower
from galley_mlir.frontend.text.spellings import respelt
from galley_mlir.frontend.user_operators.registry import generation
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import Query
from galley_mlir.runtime.counters import timed
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage.formats import parse_format
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

_PYTHON_SCALARS = (bool, int, float, complex)
_MOST_BINDINGS = 256


class Binding(NamedTuple):
    """The program at certain shapes and dtypes."""

    bound: BoundProgram
    executable: Executable
    formats: dict[str, Format]
    """By the caller's names."""


class Source:
    def __init__(self, expr: Any, outputs: Any, format: Any, options: Options) -> None:
        self.options, self.format = options, format
        self.outputs = _output_names(outputs)
        self.defaults: Mapping[str, Any] = {}
        self.bindings: BoundedCache[Any, Binding] = BoundedCache(_MOST_BINDINGS)
        self.shortcuts: BoundedCache[Any, Shortcut] = BoundedCache(_MOST_BINDINGS)
        self.has_shortcuts = options.backend == "mlir"
        if isinstance(expr, str):
            with timed("planning_seconds"):
                self.syntax = parse(expr)
            self.names = tuple(self.syntax.inputs)
            self.lowered = None
        elif isinstance(expr, LazyBase):
            if outputs is not None:
                raise ProgramError("A lazy array has no named outputs. Pass several to compute().")
            self.lowered, self.defaults = lower([expr])
            self.names = tuple(self.defaults)
        else:
            raise ProgramError(
                f"A program is text, such as 'y[i] = A[i,j] * x[j]', or a lazy array, "
                f"not {type(expr).__name__}."
            )

    def bind(self, tensors: Any) -> tuple[Binding, dict[str, Storage]]:
        if tensors is None:
            tensors = {}
        if not isinstance(tensors, Mapping):
            raise ProgramError(
                f"The tensors must be a dict from names to arrays, such as {{'A': A}}, "
                f"not {type(tensors).__name__}."
            )
        tensors = respelt(tensors, self.names)
        given = {
            name: tensors[name] if name in tensors else self.defaults[name]
            for name in self.names
            if name in tensors or name in self.defaults
        }
        storages = {
            name: as_storage(value, name, check_compressed) for name, value in given.items()
        }
        return self._binding(given, storages, tensors), storages

    def _binding(
        self, given: Mapping[str, Any], storages: dict[str, Storage], tensors: Mapping[str, Any]
    ) -> Binding:
        types = {
            name: InputType(x.shape, x.dtype, type(given[name]) in _PYTHON_SCALARS)
            for name, x in storages.items()
        }
        key = (generation(), *types.items())
        binding = self.bindings.get(key) or self.bindings.keep(
            key, self._bind_types(types, tensors)
        )
        if binding.bound.checks:
            run_checks(binding.bound.checks, given)
        return binding

    def _bind_types(self, types: dict[str, InputType], tensors: Mapping[str, Any]) -> Binding:
        with timed("planning_seconds"):
            if self.lowered is None:
                bound = bind(self.syntax, types, self.outputs, tensors.keys())
            else:
                self._check_like_defaults(types)
                bound = BoundProgram(self.lowered, {"result": self.lowered.outputs[0]}, (), {})
        formats = self._formats(bound, types)
        by_statement = {bound.outputs[name]: format for name, format in formats.items()}
        return Binding(bound, executable_for(bound.program, self.options, by_statement), formats)

    def _check_like_defaults(self, types: dict[str, InputType]) -> None:
        for name, (shape, dtype, _) in types.items():
            original = as_storage(self.defaults[name], name, check_compressed)
            if (shape, dtype) != (original.shape, original.dtype):
                raise TensorError(
                    f"{name} must have the shape {original.shape} and the dtype {original.dtype}, "
                    "as in the lazy array. Use jit for code that takes other shapes."
                )

    def _formats(self, bound: BoundProgram, types: dict[str, InputType]) -> dict[str, Format]:
        asked = (
            respelt(self.format, tuple(bound.outputs))
            if isinstance(self.format, Mapping)
            else dict.fromkeys(bound.outputs, self.format)
        )
        for name in asked.keys() - bound.outputs.keys():
            raise ProgramError(
                f"format names {name!r}, which is not an output: {', '.join(bound.outputs)}."
            )
        ranks = {name: len(x.shape) for name, x in types.items()} | {
            x.name: len(x.indices if isinstance(x, Query) else x.action.shape)
            for x in bound.program.statements
        }
        return {
            name: parse_format(x, ranks[bound.outputs[name]])
            for name, x in asked.items()
            if x is not None
        }

    def run(self, tensors: Any, reports: list[StageReport] | None = None) -> Any:
        """A `Tensor`, or a dict of them if outputs were named."""
        if reports is not None or not self.has_shortcuts or type(tensors) is not dict:
            return self._run_bound(*self.bind(tensors), reports)
        storages: list[Storage] = []
        parts: list[Any] = [generation()]
        for name in self.names:
            given = tensors.get(name)
            if type(given) is Tensor:
                storage = given._storage
            elif given is None:
                if (renamed := respelt(tensors, self.names)) is not tensors:
                    return self.run(renamed)
                return self._run_bound(*self.bind(tensors))
            else:
                storage = as_storage(given, name, check_compressed)
                parts.append(type(given))
            storages.append(storage)
            parts.append(storage.traits or signature_of(storage))
        shortcut = self.shortcuts.get(key := tuple(parts))
        if shortcut is not None:
            return shortcut(storages)
        named = dict(zip(self.names, storages, strict=True))
        binding = self._binding(tensors, named, tensors)
        results = self._run_bound(binding, named)
        if None not in key and not binding.bound.checks:
            self.shortcuts.keep(key, self._shortcut(binding, named))
        return results

    def _shortcut(self, binding: Binding, storages: dict[str, Storage]) -> Shortcut:
        def in_full(inputs: list[Storage]) -> Any:
            return self._run_bound(binding, dict(zip(self.names, inputs, strict=True)))

        is_plain = self.outputs is None and not binding.formats and not binding.bound.guards
        return (is_plain and single_kernel(binding.executable, storages, in_full)) or in_full

    def _run_bound(
        self,
        binding: Binding,
        storages: dict[str, Storage],
        reports: list[StageReport] | None = None,
    ) -> Tensor | dict[str, Tensor]:
        bound, executable, formats = binding
        stored = executable.run(storages, reports)
        for name, message in bound.guards.items():
            if stored[name].values[0]:
                raise ProgramError(message)
        results = {
            name: finish(stored[x], formats.get(name), Tensor._wrap)
            for name, x in bound.outputs.items()
        }
        return results if self.outputs is not None else results.popitem()[1]


def _output_names(outputs: Any) -> Sequence[str] | None:
    if outputs is None or isinstance(outputs, str):
        return outputs and (outputs,)
    names = tuple(outputs) if hasattr(outputs, "__iter__") else (outputs,)
    if not all(isinstance(name, str) for name in names):
        raise ProgramError(f"outputs must list names that the program assigns, not {outputs!r}.")
    return names
