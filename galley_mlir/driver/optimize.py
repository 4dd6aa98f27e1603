"""The optimize stage: from a request and its tensors to a program with its plans."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from galley_mlir.backends import Backend
from galley_mlir.driver.parse import bind, named_tensors
from galley_mlir.driver.plan_stage import OPTIMIZED, plan_stage
from galley_mlir.driver.programs import Request, StagedProgram
from galley_mlir.driver.stages import Stage
from galley_mlir.frontend import run_checks
from galley_mlir.frontend.user_operators import generation
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage.ingest import TensorBase, as_storage
from galley_mlir.storage.storage import Storage


def optimize(request: Request, tensors: Any) -> tuple[StagedProgram, dict[str, Storage]]:
    """The program as planned for tensors like these, and the tensors as checked inputs."""
    if type(tensors) is not dict:
        tensors = named_tensors(request, tensors)
    inputs = {}
    parts: list[Any] = [request, generation()]
    for name in request.inputs:
        try:
            given = tensors[name]
        except KeyError:
            tensors = named_tensors(request, tensors)
            if (given := tensors.get(name)) is None:
                parts.append(None)  # `bind` will say where the program reads it
                continue
        if isinstance(given, TensorBase):
            storage = inputs[name] = given._storage
        else:
            storage = inputs[name] = as_storage(given, name, check_compressed)
            parts.append(type(given))  # a Python scalar promotes unlike NumPy's
        parts.append(storage.traits or _traits(storage, request.backend))
    program = OPTIMIZED.get(key := tuple(parts))
    if program is None:
        program = bind(request, tensors, inputs)
        run_checks(program.checks, tensors)
        program = OPTIMIZED.keep(key, _with_first_plan(program, inputs))
    elif program.checks:
        run_checks(program.checks, tensors)
    return program, inputs


def _traits(storage: Storage, backend: Backend) -> Any:
    """An input's part of the key. One that is held on a cluster is not fetched for that."""
    return backend.traits(storage) if type(storage) is Storage else (storage.shape, storage.dtype)


def _with_first_plan(program: StagedProgram, inputs: dict[str, Storage]) -> StagedProgram:
    """Plan the first stage now, if it reads just the inputs and none is held on a cluster."""
    first = None if program.late else program.stages[0]
    local = {name for name, x in inputs.items() if type(x) is Storage}
    if not (isinstance(first, Stage) and set(first.inputs) == inputs.keys() == local):
        return program
    plan, _ = plan_stage(first, inputs, program.backend, program.context)
    return replace(program, first_plan=plan)
