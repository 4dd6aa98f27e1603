"""Runs the first few queries of a `Group` as one kernel, where `fusing` finds one for them."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Measurement, Record
from galley_mlir.backends.long_steps import long_kernel
from galley_mlir.backends.mlir.compile_ahead import compile_ahead
from galley_mlir.backends.mlir.plan import FusedCase, Group, GroupNote, PreparedPlan
from galley_mlir.backends.mlir.run_query import Running, Tensors
from galley_mlir.errors import MemoryLimitError
from galley_mlir.ir.physical import FusedQuery
from galley_mlir.ir.properties.given_sparse import result_is_given_sparse
from galley_mlir.ir.properties.traits import FULL, Traits
from galley_mlir.physical.rewrites.scalar_arguments import Span, Spans
from galley_mlir.runtime.counters import COUNTERS, timed
from galley_mlir.runtime.launch.fused_results import FusedLaunch
from galley_mlir.storage.storage import Storage


def run_group(group: Group, tensors: Tensors, context: Context, running: Running) -> int:
    """Add the results that outlast the kernel, and say how many queries it computed: maybe none.

    A spent tensor whose buffer a result takes leaves `tensors`.
    """
    traits = tuple([measure(tensors[name]) for name, measure in group.measures])
    if (count := group.counts.get(traits)) is None:
        with timed("planning_seconds"):
            count = group.counts.keep(traits, group.candidates.count(tensors, context))
    case, compiling = None, COUNTERS.compiling_seconds
    scalars = [name for member in group.members[:count] for name in member.scalars]
    if count:
        key = (traits, *[tensors[name].values.tobytes() for name in scalars])
        case = group.cases.get(key) or group.cases.keep(
            key, _case_for_scalars(group, traits, count, tensors, context, running.plan)
        )
    note = None
    if running.notes is not None:
        note = GroupNote(group, traits, {name: tensors[name].values[0] for name in scalars}, case)
        running.notes.append(note)
    if case is None or (launch := case.launch) is None:
        return 0
    budget, start, used = context.budget, time.perf_counter(), context.budget.used
    try:
        # Under a limit, a sliced run may start again from the plan's inputs.
        results = launch.run_all([tensors[x] for x in case.arguments], budget, not budget.limit)
    except MemoryLimitError:
        if note:
            note.is_usual = False
        return 0  # each query alone may fit
    if context.trace is not None:
        seconds, waited = time.perf_counter() - start, COUNTERS.compiling_seconds - compiling
        whole = Measurement(0, seconds, waited, used + launch.nbytes, launch.threads)
        context.trace += _records(case, results, whole)
    for result in launch.updates:
        if results[result.name].values is tensors[base := case.arguments[result.base]].values:
            del tensors[base]
    for member in group.members[:count]:
        if member.name in results:
            tensors[member.name] = budget.hold(results[member.name])
    return count


def _case_for_scalars(
    group: Group,
    traits: tuple[Traits, ...],
    count: int,
    tensors: Tensors,
    context: Context,
    plan: PreparedPlan | None,
) -> FusedCase:
    """As for one query, most values of a scalar only change the kernel's constants."""
    sparse = {
        x for (x, _), own in zip(group.measures, traits, strict=True) if own.size_class != FULL
    }
    values, widest, pinned = [], [], list[bytes]()
    for member in group.members[:count]:
        numbers = {name: tensors[name].values[0] for name in member.scalars}
        zeros = {name for name in numbers if tensors[name].given_sparse and not numbers[name]}
        arguments, is_dense = member.arguments, sparse.isdisjoint(member.operands)
        own, spans = arguments.evaluate(numbers, zeros, is_dense) if arguments else ([], ())
        values.append(own)
        widest.append(spans)
        if arguments and zeros & arguments.factors:
            pinned += [number.tobytes() for number in numbers.values()]
    known: Any = tuple(widest)
    while not isinstance(known, FusedCase):
        pairs = (pair for own in zip(values, known, strict=True) for pair in zip(*own, strict=True))
        key = (traits, known, *pinned, *[x.tobytes() for x, span in pairs if span is Span.EXACT])
        known = group.general.get(key) or _general_case(group, known, tensors, context, plan)
        group.general.keep(key, known)  # or a stream of exact values would push it out
    if known.launch is None or not known.places:
        return known
    constants = list(known.launch.query.constants)
    for constant, number, part in known.places:
        constants[constant] = values[number][part]
    return replace(known, launch=known.launch.with_constants(tuple(constants)))


def _general_case(
    group: Group,
    spans: tuple[Spans, ...],
    tensors: Tensors,
    context: Context,
    plan: PreparedPlan | None,
) -> FusedCase | tuple[Spans, ...]:
    """The case for all values in these spans, or narrower spans if there is none."""
    pairs = zip(group.members, spans, strict=False)
    marked = [x.arguments.marked(own) if x.arguments else x.query for x, own in pairs]
    with timed("planning_seconds"):
        query, members = group.candidates.plan(marked, tensors, context) or (None, ())
    places = _places(group, spans, query) if query else ()
    varying = {place[1:] for place in places}
    held = tuple(
        tuple(span if (number, part) in varying else Span.EXACT for part, span in enumerate(own))
        for number, own in enumerate(spans)
    )
    if held != spans:
        return held
    threads = context.options.threads
    if not query or any(long_kernel(x.query, x.physical, x.operands, threads) for x in members):
        return FusedCase(spans)  # alone, a long kernel is warned of
    compile_ahead(query, plan, tensors, context)
    sparse = {
        x.query.name
        for x in members
        if result_is_given_sparse(x.query.body, x.operands, x.physical.format)
    }
    arguments = tuple(source.name for source in query.sources)
    conditions = {member.query.name: member.conditions for member in members}
    return FusedCase(spans, FusedLaunch(query, threads, sparse), arguments, places, conditions)


def _places(
    group: Group, spans: tuple[Spans, ...], query: FusedQuery
) -> tuple[tuple[int, int, int], ...]:
    """`FusedCase.places`. A query that was split has none, since its parts hold its scalars."""
    firsts = accumulate((len(member.constants) for member in query.members), initial=0)
    planned = {x.name: (first, x) for first, x in zip(firsts, query.members, strict=False)}
    places = []
    for number, (member, own) in enumerate(zip(group.members, spans, strict=False)):
        first, physical = planned[member.name]
        if member.arguments and all(x.name in member.operands for x in physical.sources):
            found = member.arguments.places(own, physical.form, physical.constants)
            places += [(first + constant, number, part) for constant, part in found.items()]
    return tuple(places)


def _records(case: FusedCase, results: Mapping[str, Storage], whole: Measurement) -> list[Record]:
    """A record for each member, in the plan's order. They share the time as their estimates do."""
    fused = case.launch and case.launch.query
    assert isinstance(fused, FusedQuery)
    listed, records = {query.name: query for query in fused.listed()}, list[Record]()
    for name, conditions in case.conditions.items():
        query = listed[name]
        entries = results[name].nnz if name in results else int(query.likely_entries)
        seconds = whole.seconds * (query.cost + 1) / (fused.cost + len(listed))
        waited = 0.0 if records else whole.compiling_seconds
        measured = replace(whole, entries=entries, seconds=seconds, compiling_seconds=waited)
        records.append(Record(query, measured, conditions))
    return records
