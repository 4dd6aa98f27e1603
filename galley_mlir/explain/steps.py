"""From what the driver planned and measured to the steps of a report."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from galley_mlir.backends.context import Record
from galley_mlir.backends.dask.demand import estimate
from galley_mlir.driver import Executable
from galley_mlir.driver.report import StageReport, expected_rearrangement, mlir_of
from galley_mlir.explain.formulas import rearrangement_text
from galley_mlir.explain.report import Actual, Level, Operand, Step
from galley_mlir.ir.expr import Expr, Index, accesses
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import Rearrange
from galley_mlir.ir.kernel import OperandForm
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_definition, format_subscript
from galley_mlir.ir.physical import Folded, PhysicalQuery, StoredOperand
from galley_mlir.ir.redo import is_redo, redone_reads
from galley_mlir.storage.formats import format_name
from galley_mlir.storage.storage import Storage

_CACHES = {"compiled": "miss", "disk": "disk", "memory": "memory"}
"""Of a step's kernels, the one that came from furthest away counts."""


def steps_of(
    executable: Executable, stages: Iterable[StageReport], inputs: Mapping[str, Storage]
) -> Iterator[Step]:
    """`stages` has a report for each stage of the executable, in order."""
    reports = iter(stages)
    backend = executable.options.backend
    orders = {name: storage.format.order for name, storage in inputs.items()}
    known: dict[str, Any] = dict(inputs)
    for item in executable.sequence:
        if isinstance(item, Rearrange):
            formula, shape = rearrangement_text(item), item.action.shape
            yield Step(item.name, "rearrange", formula, item.sources, shape, item.dtype.name)
            if backend != "mlir":
                known[item.name] = expected_rearrangement(item, [known[x] for x in item.sources])
        elif backend == "mlir":
            yield from _kernel_steps(next(reports), orders)
        else:
            yield from _described_steps(next(reports), executable, known)


def format_text(format: Format) -> str:
    if name := format_name(format):
        return name
    if format.is_dense and format.order == tuple(reversed(range(len(format.order)))):
        return "dense by columns"
    is_in_order = format.order == tuple(sorted(format.order))
    return f"({', '.join(format.levels)})" + ("" if is_in_order else f" in order {format.order}")


def _kernel_steps(stage: StageReport, orders: dict[str, tuple[int, ...]]) -> Iterator[Step]:
    """A logical query may have become several kernels, or have been found to repeat another."""
    pending = _by_name(stage.records)
    redone = {x.name: pending.pop(x.name, []) for x in stage.plan.queries if is_redo(x)}
    recorded = set(pending)
    for logical in stage.plan.queries:
        if is_redo(logical):
            yield _redo_step(logical, redone[logical.name])
        elif logical.name not in recorded:
            yield _logical_step(logical, "reused")
        reads = _reads(logical.body)
        while logical.name in pending:
            name = next(iter(pending))
            records = pending.pop(name)
            query: Any = records[0].query
            step = _constant_step(query) if isinstance(query, Folded) else _kernel(query, orders)
            step = replace(step, actual=_actual(records))
            if name == logical.name and (len(records) > 1 or {*step.reads} <= {*reads}):
                # A kernel holds scalars as constants, which are stand-ins until the plan runs.
                step = replace(step, formula=str(logical), reads=reads, shape=logical.shape)
            if name == logical.name and redone_reads(logical.body):
                step = replace(step, formula=str(logical), reads=reads, guarded=True)
            yield _sliced(step, records) if len(records) > 1 else step


def _by_name(records: Iterable[Record]) -> dict[str, list[Record]]:
    grouped: dict[str, list[Record]] = {}
    for record in records:
        grouped.setdefault(record.query.name, []).append(record)
    return grouped


def _kernel(query: PhysicalQuery, orders: dict[str, tuple[int, ...]]) -> Step:
    pairs = zip(query.sources, query.form.operands, strict=True)
    operands = [
        _operand(query, *pair, orders) for pair in pairs if pair[1].loops and not query.blas
    ]
    orders[query.name] = query.format.order
    return Step(
        query.name,
        "blas" if query.blas else "kernel",
        _whole(query.formula()),
        tuple(dict.fromkeys(_whole(source.name) for source in query.sources)),
        _shape(query.indices),
        query.form.result.dtype.name,
        () if query.blas else tuple(index.name for index in query.loops),
        tuple(dict.fromkeys(operands)),
        format_text(query.format),
        min(float(query.entries), math.prod(_shape(query.indices))),
        code=None if query.blas else mlir_of(query),
    )


def _operand(
    query: PhysicalQuery,
    source: StoredOperand,
    form: OperandForm,
    orders: Mapping[str, tuple[int, ...]],
) -> Operand:
    stored, order = [query.loops[loop] for loop in form.loops], source.layout.order
    access = format_subscript(source.name, (stored[order.index(d)] for d in range(len(order))))
    levels = tuple(
        Level(index.name, kind, protocol)
        for index, kind, protocol in zip(stored, form.levels, form.protocols, strict=True)
    )
    change = "converted" if orders.get(source.name, order) == order else "transposed"
    return Operand(_whole(access), levels, change if source.converted else None)


def _constant_step(query: Folded) -> Step:
    formula = format_definition(query.name, query.indices, query.expr)
    shape, dtype = _shape(query.indices), query.expr.dtype.name
    return Step(query.name, "constant", formula, _reads(query.expr), shape, dtype)


def _logical_step(query: LogicalQuery, kind: str) -> Step:
    step = Step(query.name, kind, str(query), _reads(query.body), query.shape, query.dtype.name)
    return replace(step, guarded=bool(redone_reads(query.body)))


def _redo_step(query: LogicalQuery, records: Sequence[Record]) -> Step:
    return replace(_logical_step(query, "redo"), actual=_actual(records))


def _sliced(step: Step, records: Sequence[Record]) -> Step:
    """Entries add up only where the slices tile the result, which they may do several times."""
    assert step.actual and step.actual.entries is not None
    queries: list[Any] = [record.query for record in records]
    covered = sum(math.prod(_shape(query.indices)) for query in queries)
    rounds, rest = divmod(covered, max(math.prod(step.shape), 1))
    if _shape(queries[-1].indices) == step.shape and records[-1].measured:
        return replace(step, actual=replace(step.actual, entries=records[-1].measured.entries))
    if rest or not rounds:
        actual = replace(step.actual, entries=None)
        return replace(step, format=None, estimated_entries=None, actual=actual)
    estimated = sum(getattr(query, "entries", 0.0) for query in queries) / rounds
    actual = replace(step.actual, entries=step.actual.entries // rounds)
    return replace(step, format=None, estimated_entries=estimated, actual=actual)


def _whole(text: str) -> str:
    """Without the marks that tell two slices of one tensor apart."""
    return re.sub(r"(?<=\w)\$\d+'", "", text)


def _described_steps(
    stage: StageReport, executable: Executable, known: dict[str, Any]
) -> Iterator[Step]:
    """A step for each logical query, with its SQL or with how it is cut into parts."""
    records = _by_name(stage.records)
    is_sql = executable.options.backend == "duckdb"
    descriptions = {query.name: (query, text) for query, text in stage.descriptions}
    for query in stage.plan.queries:
        if is_redo(query):
            yield _redo_step(query, records.get(query.name, ()))
            continue
        expected, description = descriptions[query.name]
        known[query.name] = estimate(expected, known, executable.context.estimator).result
        detail = description.removeprefix(str(expected)).strip()
        has_code = is_sql and detail == description.strip()
        yield replace(
            _logical_step(query, "sql" if is_sql else "parts"),
            estimated_entries=float(known[query.name].nnz),
            actual=_actual(records.get(query.name, ())),
            note=None if has_code else detail,
            code=detail if has_code else None,
        )


def _actual(records: Iterable[Record]) -> Actual | None:
    measured = [record.measured for record in records if record.measured]
    if not measured:
        return None
    origins = {x.cache for x in measured}
    cache = next((word for origin, word in _CACHES.items() if origin in origins), None)
    peak = max(x.peak_bytes for x in measured)
    return Actual(
        entries=int(sum(x.entries for x in measured)),
        seconds=sum(x.seconds for x in measured),
        peak_bytes=int(peak) if peak or cache else None,
        cache=cache,
        compile_seconds=sum(x.compiling_seconds for x in measured),
        threads=max(x.threads for x in measured),
        calls=len(measured),
    )


def _reads(expr: Expr) -> tuple[str, ...]:
    return tuple(dict.fromkeys(access.name for access in accesses(expr)))


def _shape(indices: Iterable[Index]) -> tuple[int, ...]:
    return tuple(index.extent for index in indices)
