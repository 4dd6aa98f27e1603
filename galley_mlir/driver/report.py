"""What was planned for a stage, and measured if it ran: the source of dumps and of `explain`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from galley_mlir.backends.context import Context, Record
from galley_mlir.backends.mlir.forecast import Expected, forecast
from galley_mlir.driver.planned_stage import Planned, PlannedStage
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.input import Rearrange
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.physical import PhysicalPlan, PhysicalQuery
from galley_mlir.ir.properties.bounds import bounds_of_dtype
from galley_mlir.ir.properties.traits import coarsen
from galley_mlir.ir.redo import if_nothing_cancels
from galley_mlir.runtime.jit.compiler import claim, kernel_text, start_compiling
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class StageReport:
    plan: LogicalPlan
    cost_as_written: Callable[[], float]
    records: tuple[Record, ...] = ()
    """The physical queries of the MLIR backend."""
    descriptions: tuple[tuple[LogicalQuery, str], ...] = ()
    """What another backend does for each logical query, such as its SQL."""
    seconds: float | None = None
    """How long the plan took to run, with its physical planning and compiling."""
    peak_bytes: int | None = None

    @property
    def physical_text(self) -> str:
        if self.descriptions:
            return "\n".join(text for _, text in self.descriptions)
        queries = (x.query for x in self.records if not isinstance(x.query, LogicalQuery))
        return str(PhysicalPlan(tuple(queries)))

    @property
    def kernels(self) -> list[PhysicalQuery]:
        return [x.query for x in self.records if isinstance(x.query, PhysicalQuery)]

    def compile_kernels(self) -> None:
        """Side by side."""
        forms = [query.kernel for query in self.kernels if not query.blas]
        for form in forms:
            start_compiling(form)
        for form in forms:
            claim(form)


def mlir_of(query: PhysicalQuery) -> str:
    """The kernel as emitted, headed by its query in index notation."""
    lines = [query.formula(), *str(query).splitlines()[1:]]
    heading = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "".join(f"// {line}\n" for line in heading) + kernel_text(query.kernel)


def run_stage(
    item: PlannedStage,
    planned: Planned,
    inputs: Mapping[str, Storage],
    context: Context,
    reports: list[StageReport],
) -> dict[str, Storage]:
    described = () if item.is_local else tuple(item.backend.describe(planned.plan, inputs, context))
    trace: list[Record] = []
    start = time.perf_counter()
    results = planned.run(inputs, replace(context, trace=trace))
    seconds = time.perf_counter() - start
    as_written = partial(item.cost_as_written, inputs, context)
    peak = context.budget.peak if item.is_local else None
    reports.append(StageReport(planned.plan, as_written, tuple(trace), described, seconds, peak))
    return results


def forecast_stage(
    item: PlannedStage, inputs: Mapping[str, Any], context: Context
) -> tuple[StageReport, dict[str, Expected]]:
    """The report, and what the stage's outputs are expected to be like."""
    are_stored = not any(isinstance(tensor, Expected) for tensor in inputs.values())
    if are_stored:
        plan = item.planned(inputs, context).plan
    else:
        plan = item.optimize(
            inputs, context, lambda name: coarsen(inputs[name].bounds, inputs[name].dtype)
        )
    report = StageReport(plan, partial(item.cost_as_written, inputs, context))
    if item.is_local:
        queries, tensors = forecast(plan.queries, plan.outputs, inputs, context)
        expected: Any = {name: tensors[name] for name in plan.outputs}
        return replace(report, records=tuple(map(Record, queries))), expected
    if are_stored:
        described = item.backend.describe(plan, inputs, context)
    else:
        described = [
            (query, f"{query}\n  translated once its operands exist")
            for query in if_nothing_cancels(plan.queries)
        ]
    entries = sum(tensor.nnz for tensor in inputs.values())
    outputs = (query for query in plan.queries if query.name in plan.outputs)
    return replace(report, descriptions=tuple(described)), {
        query.name: _unknown(query.shape, query.dtype, query.dtype.type(0), entries)
        for query in outputs
    }


def expected_rearrangement(statement: Rearrange, sources: Sequence[Any]) -> Expected:
    entries = sum(source.nnz for source in sources)
    return _unknown(statement.action.shape, statement.dtype, sources[0].fill, entries)


def _unknown(shape: tuple[int, ...], dtype: Any, fill: Any, entries: int) -> Expected:
    is_dense = not shape or entries >= math.prod(shape)
    format = dense_format(len(shape)) if is_dense else sparse_format(shape, entries)
    entries = min(entries, math.prod(shape))
    return Expected(shape, dtype, fill, format, entries, True, partial(bounds_of_dtype, dtype))
