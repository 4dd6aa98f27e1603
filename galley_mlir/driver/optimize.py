"""The optimize stage: from a request and its tensors to a program with its plans."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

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
        if name not in tensors and name not in (tensors := named_tensors(request, tensors)):
            parts.append(None)  # `bind` will say where the program reads it
            continue
        if isinstance(given := tensors[name], TensorBase):
            storage = inputs[name] = given._storage
        else:
            storage = inputs[name] = as_storage(given, name, check_compressed)
            parts.append(type(given))  # a Python scalar promotes unlike NumPy's
        if type(storage) is Storage:
            parts.append(storage.traits or request.backend.traits(storage))
        else:
            parts.append((storage.shape, storage.dtype))
    known = OPTIMIZED.get(key := tuple(parts))
    program = known or bind(request, tensors, inputs)
    if program.checks:
        run_checks(program.checks, tensors)
    return known or OPTIMIZED.keep(key, _with_first_plan(program, inputs)), inputs


def _with_first_plan(program: StagedProgram, inputs: dict[str, Storage]) -> StagedProgram:
    """Plan the first stage now, if it reads just the inputs and none is held on a cluster."""
    first = program.stages[0]
    local = {name for name, x in inputs.items() if type(x) is Storage}
    if not (isinstance(first, Stage) and set(first.inputs) == inputs.keys() == local):
        return program
    plan, _ = plan_stage(first, inputs, program.backend, program.context)
    return replace(program, plans={first: plan})
