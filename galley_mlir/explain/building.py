"""Plans or runs a program, and gathers its `Report`."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from galley_mlir.api import LazyArrays, present_error, read_program
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.leaves import leaves_of
from galley_mlir.backends.reports import Entry, stage_reports, total_cost
from galley_mlir.driver.forecast import forecast_program
from galley_mlir.driver.optimize import optimize
from galley_mlir.driver.run import run
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.explain.explanation import Explanation
from galley_mlir.explain.ir_text import format_text, program_text
from galley_mlir.explain.pictures import picture_of
from galley_mlir.explain.report import InputSummary, Report
from galley_mlir.explain.steps import steps_of
from galley_mlir.runtime.jit import compiler
from galley_mlir.storage.storage import Storage
from galley_mlir.versioned import public


@public
def explain(
    expr: Any, tensors: Mapping[str, Any] | None = None, analyze: bool = False, **options: Any
) -> Explanation:
    """How a program or a lazy array would run: its cost, and a row for each kernel.

    `analyze=True` runs it, and adds actual entries, time, peak memory and cache hits. The other
    options are those of `run`. Lazy arrays in a tuple, a list or a dict are explained together.
    """
    if not isinstance(analyze, bool | np.bool_):
        raise ProgramError(f"analyze must be True or False, not {analyze!r}.")
    if isinstance(expr, tuple | list | dict):
        expr = LazyArrays(x for x in leaves_of(expr, "")[0].values() if isinstance(x, LazyArray))
    request, tensors = read_program(expr, tensors, **options)
    start, seconds = time.perf_counter(), None
    program, inputs = optimize(request, tensors)
    in_memory = set(compiler.kernels_in_memory())
    stages: list[Entry] = []
    if analyze:
        try:
            run(program, inputs.copy(), stages)
        except ConvergenceError as error:
            present_error(error, expr)
            raise
        seconds = time.perf_counter() - start
    else:
        stages = forecast_program(program, inputs)
    is_text = isinstance(expr, str)
    report = Report(
        program=textwrap.dedent(expr).strip() if is_text else program_text(program.program),
        backend=request.options.backend,
        cost_as_written=total_cost(stages, lambda stage: float(stage.cost_as_written())),
        cost_as_planned=total_cost(stages, lambda stage: float(stage.plan.cost)),
        inputs=tuple(_input(name, storage) for name, storage in inputs.items()),
        steps=tuple(steps_of(stages, inputs, program.context.estimator, in_memory)),
        outputs=tuple(x.statement for x in program.outputs) if is_text else program.program.outputs,
        seconds=seconds,
        conditions=tuple(text for x in stage_reports(stages) for text in x.conditions.phrases()),
    )
    return Explanation(report)


def _input(name: str, storage: Storage) -> InputSummary:
    """An input's summary. One that Dask's workers hold gets no picture, which would fetch it."""
    return InputSummary(
        name,
        storage.shape,
        storage.dtype.name,
        format_text(storage.format),
        str(storage.fill),
        int(storage.nnz),
        None if storage.shape else str(storage.values[0]),
        picture_of(storage) if type(storage) is Storage else None,
    )
