"""Plans or runs a program, and gathers its `Report`."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.api import make_source
from galley_mlir.backends.context import Record
from galley_mlir.driver.dump import dump
from galley_mlir.driver.report import StageReport
from galley_mlir.errors import ProgramError
from galley_mlir.explain.explanation import Explanation
from galley_mlir.explain.formulas import program_text
from galley_mlir.explain.pictures import picture_of
from galley_mlir.explain.report import Input, Report
from galley_mlir.explain.steps import format_text, steps_of
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.jit import compiler
from galley_mlir.storage.storage import Storage
from galley_mlir.versioned import public


@public
def explain(
    expr: Any, tensors: Mapping[str, Any] | None = None, analyze: bool = False, **options: Any
) -> Explanation:
    """How a program or a lazy array would run: its cost, and a row for each kernel.

    `analyze=True` runs it, and adds actual entries, time, peak memory and cache hits. The other
    options are those of `run`.
    """
    if not isinstance(analyze, bool | np.bool_):
        raise ProgramError(f"analyze must be True or False, not {analyze!r}.")
    source = make_source(expr, options)
    start = time.perf_counter()
    stages: list[StageReport] = []
    seconds = None
    if analyze:
        in_memory = set(compiler.kernels_in_memory())
        source.run(tensors, stages)
        seconds = time.perf_counter() - start
        stages = [
            replace(stage, records=tuple(_with_origin(x, in_memory) for x in stage.records))
            for stage in stages
        ]
    binding, storages = source.bind(tensors)
    program = binding.bound.program
    if not analyze:
        stages = list(binding.executable.forecast(storages))
        if source.options.dump_dir is not None:
            dump(source.options.dump_dir, program, stages)
    report = Report(
        program=textwrap.dedent(expr).strip() if isinstance(expr, str) else program_text(program),
        backend=source.options.backend,
        cost_as_written=float(sum(stage.cost_as_written() for stage in stages)),
        cost_as_planned=float(sum(stage.plan.cost for stage in stages)),
        inputs=tuple(_input(name, storage) for name, storage in storages.items()),
        steps=tuple(steps_of(binding.executable, stages, storages)),
        outputs=tuple(binding.bound.outputs.values()),
        seconds=seconds,
    )
    return Explanation(report)


def _with_origin(record: Record, in_memory: set[Any]) -> Record:
    """A kernel that this run compiled ahead of its step was no hit, though nothing waited."""
    query, measured = record.query, record.measured
    if not (isinstance(query, PhysicalQuery) and measured and measured.cache):
        return record
    origin = "memory" if query.kernel in in_memory else compiler.kernel_for(query.kernel).origin
    in_memory.add(query.kernel)
    return replace(record, measured=replace(measured, cache=origin))


def _input(name: str, storage: Storage) -> Input:
    """A tensor that Dask's workers hold gets no picture, which would fetch it."""
    return Input(
        name,
        storage.shape,
        storage.dtype.name,
        format_text(storage.format),
        str(storage.fill),
        int(storage.nnz),
        None if storage.shape else str(storage.values[0]),
        picture_of(storage) if type(storage) is Storage else None,
    )
