"""Turns what the driver planned and measured into the steps of a report."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from galley_mlir.backends.dask.demand import estimate
from galley_mlir.backends.description import Record, StageReport
from galley_mlir.backends.reports import Entry, LibraryCall, LoopReport
from galley_mlir.backends.routine import Routine
from galley_mlir.driver.forecast import expect_rearranged
from galley_mlir.explain.ir_text import conditions_text, format_text, rearrangement_text
from galley_mlir.explain.loops import break_step, loop_steps
from galley_mlir.explain.report import Actual, LevelAccess, Operand, Step
from galley_mlir.ir.expr import Expr, Index, accesses
from galley_mlir.ir.input import Break, Query, Rearrange
from galley_mlir.ir.kernel import KernelForm
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_definition, format_expr
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.queries.redo import is_redo, redone_reads
from galley_mlir.runtime.jit import compiler
from galley_mlir.stats import Estimator
from galley_mlir.storage.storage import Storage

_CACHES = {"compiled": "miss", "disk": "disk", "memory": "memory"}
"""What a report calls each origin. A step shows the first of these that any of its kernels has."""


def steps_of(
    entries: Iterable[Entry],
    inputs: Mapping[str, Storage],
    estimator: Estimator[Any],
    in_memory: set[KernelForm],
) -> Iterator[Step]:
    """The steps of all stages. `in_memory` has the kernels that the process had before the run."""
    orders = {name: storage.format.order for name, storage in inputs.items()}
    known: dict[str, Any] = dict(inputs)

    def steps(entry: Entry) -> Iterator[Step]:
        match entry:
            case LoopReport():
                yield from loop_steps(entry, steps)
            case Break():
                yield break_step(entry)
            case LibraryCall(name, formula, how, seconds, reads, shape, dtype):
                actual = None if seconds is None else Actual(None, seconds)
                yield Step(name, "routine", formula, reads, shape, dtype, actual=actual, note=how)
            case Rearrange(name, action, sources, kind):
                formula = rearrangement_text(entry)
                yield Step(name, "rearrange", formula, sources, action.shape, kind.name)
                if known.keys() >= set(sources):
                    known[name] = expect_rearranged(entry, [known[x] for x in sources])
            case StageReport(description=description):
                if description.kind == "kernel":
                    records = [_with_origin(record, in_memory) for record in description.records]
                    yield from _kernel_steps(entry, records, orders)
                else:
                    known.update({**(entry.inputs or {}), **known})
                    yield from _logical_steps(entry, estimator, known)
                yield from map(_kept_step, entry.kept)

    for entry in entries:
        yield from steps(entry)


def _kept_step(query: Query) -> Step:
    reads = tuple(dict.fromkeys(access.name for access in accesses(query.expr)))
    shape, dtype = tuple(index.extent for index in query.indices), query.expr.dtype.name
    note = "kept as stored entries over a background, and computed whole only if it is converted"
    return Step(query.name, "kept", str(query), reads, shape, dtype, note=note)


def _with_origin(record: Record, in_memory: set[KernelForm]) -> Record:
    """Add where the record's kernel came from. One that this run compiled ahead is no hit."""
    query, measured = record.query, record.measured
    if not (isinstance(query, PhysicalQuery) and measured and not query.blas):
        return record
    origin = "memory" if query.kernel in in_memory else compiler.kernel_for(query.kernel).origin
    in_memory.add(query.kernel)
    return replace(record, measured=replace(measured, cache=origin))


def _kernel_steps(
    stage: StageReport, listed: list[Record], orders: dict[str, tuple[int, ...]]
) -> Iterator[Step]:
    """A step for each kernel. A logical query may have several, or none if it repeats another."""
    pending = _by_name(listed)
    redone = {x.name: pending.pop(x.name, []) for x in stage.plan.queries if is_redo(x)}
    recorded = set(pending)
    for logical in stage.plan.queries:
        frees = stage.description.frees[logical.name]
        if logical.name not in recorded:
            kind = "redo" if is_redo(logical) else "reused"
            yield replace(_logical_step(logical, kind, redone.get(logical.name, ())), frees=frees)
        reads = _reads(logical.body)
        while logical.name in pending:
            name = next(iter(pending))
            records = pending.pop(name)
            step = replace(_physical_step(records[0], orders), actual=_actual(records))
            if name == logical.name:
                step = replace(step, frees=frees)
                if len(records) > 1 or {*step.reads} <= {*reads}:
                    # A kernel holds scalars as constants, which are stand-ins until the plan runs.
                    step = replace(step, formula=str(logical), reads=reads, shape=logical.shape)
                if redone_reads(logical.body):
                    step = replace(step, formula=str(logical), reads=reads, guarded=True)
            yield _sliced(step, records) if len(records) > 1 else step


def _by_name(records: Iterable[Record]) -> dict[str, list[Record]]:
    grouped: dict[str, list[Record]] = {}
    for record in records:
        grouped.setdefault(record.query.name, []).append(record)
    return grouped


def _physical_step(record: Record, orders: dict[str, tuple[int, ...]]) -> Step:
    query: Any = record.query
    shape = _shape(query.indices)
    conditions = tuple(map(_whole, conditions_text(record.conditions)))
    if isinstance(query, Folded):
        formula = format_definition(query.name, query.indices, query.expr)
        reads, dtype = _reads(query.expr), query.expr.dtype.name
        return Step(query.name, "constant", formula, reads, shape, dtype, conditions=conditions)
    orders[query.name] = query.format.order
    if isinstance(query, Routine):
        step = replace(_logical_step(query.query, "routine", ()), conditions=conditions)
        format, entries = format_text(query.format), float(query.entries)
        return replace(step, format=format, estimated_entries=entries, note=query.method)
    operands = [_operand(query, n, orders) for n in range(len(query.sources)) if not query.blas]
    return Step(
        query.name,
        "blas" if query.blas else "kernel",
        _whole(query.formula()),
        tuple(dict.fromkeys(_whole(source.name) for source in query.sources)),
        shape,
        query.form.result.dtype.name,
        () if query.blas else tuple(index.name for index in query.loops),
        tuple(dict.fromkeys(operands)),
        format_text(query.format),
        min(float(query.entries), math.prod(shape)),
        note=query.fused_in and _whole(query.fused_in.place_of(query.name)),
        code=None if query.blas or not record.code else record.code(),
        conditions=conditions,
        warning=record.warning,
    )


def _operand(query: PhysicalQuery, number: int, orders: Mapping[str, tuple[int, ...]]) -> Operand:
    (name, layout, is_converted), form = query.sources[number], query.form.operands[number]
    indices = (query.loops[loop].name for loop in form.loops)
    levels = tuple(map(LevelAccess, indices, form.levels, form.protocols))
    change = "converted" if orders.get(name, layout.order) == layout.order else "transposed"
    access = _whole(format_expr(query.access(number)))
    return Operand(access, levels, change if is_converted else None)


def _logical_step(query: LogicalQuery, kind: str, records: Iterable[Record]) -> Step:
    step = Step(query.name, kind, str(query), _reads(query.body), query.shape, query.dtype.name)
    return replace(step, actual=_actual(records), guarded=bool(redone_reads(query.body)))


def _sliced(step: Step, records: Sequence[Record]) -> Step:
    """The step of a query that ran in slices. Entries add up only if the slices tile its result."""
    assert step.actual and step.actual.entries is not None
    shapes = [_shape(record.query.indices) for record in records]
    rounds, rest = divmod(sum(map(math.prod, shapes)), max(math.prod(step.shape), 1))
    if shapes[-1] == step.shape and records[-1].measured:
        return replace(step, actual=replace(step.actual, entries=records[-1].measured.entries))
    if rest or not rounds:
        actual = replace(step.actual, entries=None)
        return replace(step, format=None, estimated_entries=None, actual=actual)
    estimated = sum(getattr(record.query, "entries", 0.0) for record in records) / rounds
    actual = replace(step.actual, entries=step.actual.entries // rounds)
    return replace(step, format=None, estimated_entries=estimated, actual=actual)


def _whole(text: str) -> str:
    """The text without the marks that tell two slices of one tensor apart."""
    return re.sub(r"(?<=\w)\$\d+'", "", text)


def _logical_steps(
    stage: StageReport, estimator: Estimator[Any], known: dict[str, Any]
) -> Iterator[Step]:
    """A step for each logical query, with its code or with a note of how it runs."""
    records = _by_name(stage.description.records)
    for query in stage.plan.queries:
        kind = "redo" if is_redo(query) else stage.description.kind
        step = _logical_step(query, kind, records.get(query.name, ()))
        if kind != "redo":
            (record,) = records[query.name]
            assert isinstance(record.query, LogicalQuery)
            result = known[query.name] = estimate(record.query, known, estimator).result
            code = record.code() if record.code else None
            step = replace(step, estimated_entries=float(result.nnz), note=record.note, code=code)
            step = replace(step, warning=record.warning)
        yield step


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
        passes=max(x.runs for x in measured),
    )


def _reads(expr: Expr) -> tuple[str, ...]:
    return tuple(dict.fromkeys(access.name for access in accesses(expr)))


def _shape(indices: Iterable[Index]) -> tuple[int, ...]:
    return tuple(index.extent for index in indices)
