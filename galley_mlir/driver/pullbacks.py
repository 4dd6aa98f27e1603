"""Runs a program now and its reverse mode later, when the cotangents are known.

The two are planned as one program. What that plan stores on the way forward and reads on the way
back is kept in between, and the backward half computes the rest again.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from galley_mlir.backends.expected import expect_entries
from galley_mlir.backends.reports import Entry, stage_reports
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.forecast import forecast_program
from galley_mlir.driver.late_stages import given, is_sparse, sparsity_of
from galley_mlir.driver.parse import staged
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.run import run
from galley_mlir.driver.stages import is_worth_storing
from galley_mlir.frontend.liveness import keep_live, live_names, unread_gathers
from galley_mlir.frontend.statements import Names
from galley_mlir.frontend.types import InputType
from galley_mlir.gradients.expand import differentiated
from galley_mlir.gradients.writer import ProgramWriter
from galley_mlir.ir.expr import Aggregate
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.input import (
    Derivative,
    InputProgram,
    Query,
    Rearrange,
    Statement,
    every_name,
    names_defined,
    names_read,
)
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.properties.traits import size_class
from galley_mlir.stats import dense_size
from galley_mlir.storage.assemble import zeros_storage
from galley_mlir.storage.storage import Storage

_SHARES = 3
"""What is kept takes at most one part in so many of the memory limit."""

_HALVES: BoundedCache[Any, Halves] = BoundedCache(256)


class Transposed(NamedTuple):
    """A program whose outputs are the cotangents of another's variables."""

    program: InputProgram
    seeds: dict[str, str]
    """The further input that holds the cotangent of each of the other's results."""
    types: dict[str, InputType]
    """Those of the seeds."""


class Halves(NamedTuple):
    forward: StagedProgram
    """The program, with further outputs."""
    backward: StagedProgram
    seeds: dict[str, str]
    types: dict[str, InputType]
    """As in `Transposed`."""
    kept: tuple[str, ...]
    """What the backward half reads of the inputs and the outputs of the forward one."""

    def pull_back(self, kept: Mapping[str, Storage], seeds: Mapping[str, Storage]) -> list[Storage]:
        """The variables' cotangents, given those of the results that are not zero."""
        inputs = dict(kept)
        for result, name in self.seeds.items():
            inputs[name] = seeds.get(result) or zeros_storage(*self.types[name][:2])
        stored = run(self.backward, inputs)
        return [stored[name] for name in self.backward.program.outputs]


def unchanging(storage: Storage) -> Storage:
    """An input as it is now, whatever its owner does to a raw array before the way back."""
    is_raw = type(storage) is Storage and not storage.persistent
    return storage.copy(only_shared_with=storage.buffers()) if is_raw else storage


def result_types(program: InputProgram, inputs: Mapping[str, Any]) -> dict[str, InputType]:
    writer = ProgramWriter(program, inputs)
    for statement in program.statements:
        writer.add(statement)
    return {name: writer.types[name] for name in program.outputs}


def transposed(
    program: InputProgram,
    results: Sequence[str],
    variables: Sequence[str],
    inputs: Mapping[str, Any],
) -> Transposed:
    names, types = Names([*inputs, *every_name(program.statements)]), result_types(program, inputs)
    seeds = {
        name: names.fresh(f"grad({name})") for name in results if types[name].dtype.kind in "fc"
    }
    pairs = tuple(seeds.items())
    added = [
        Derivative(names.fresh(f"grad({x})"), inputs[x].shape, inputs[x].dtype, x, pairs)
        for x in variables
    ]
    whole = InputProgram((*program.statements, *added), tuple(x.name for x in added))
    return Transposed(whole, seeds, {seed: types[name] for name, seed in pairs})


def halves(
    program: StagedProgram,
    results: tuple[str, ...],
    variables: tuple[str, ...],
    inputs: Mapping[str, Storage],
) -> Halves:
    """The two halves, for cotangents of those of the results that are floats."""
    sizes = [size_class(x.stored) for x in inputs.values() if type(x) is Storage]
    key = (program, results, variables, sparsity_of(inputs), *sizes)
    return _HALVES.get(key) or _HALVES.keep(key, _cut(program, results, variables, inputs))


def _cut(
    whole: StagedProgram,
    results: Sequence[str],
    variables: Sequence[str],
    inputs: Mapping[str, Storage],
) -> Halves:
    options, outputs = whole.context.options, whole.program.outputs
    back, seeds, types = transposed(whole.program, results, variables, inputs)
    known: dict[str, Any] = {
        name: expect_entries(shape, dtype, dtype.type(0), math.prod(shape))
        for name, (shape, dtype, _) in types.items()
    }
    known |= inputs
    both = replace(back, outputs=(*outputs, *back.outputs))
    statements = differentiated(both, given(known), options.memory_limit).statements
    quiet = replace(options, dump_dir=None)
    reports = forecast_program(staged(replace(both, statements=statements), quiet, {}), known)
    stored = _stored(statements, [y for x in stage_reports(reports) for y in x.plan.queries])
    if options.memory_limit is not None:
        stored = _within(options.memory_limit / _SHARES, stored, statements, reports)

    roots = [*outputs, *unread_gathers(whole.program.statements)]
    on_the_way, results_of = live_names(statements, roots), {}
    for x in statements:
        is_kept = x.name in stored if isinstance(x, Query) else not isinstance(x, Rearrange)
        if is_kept and not on_the_way.isdisjoint(names_defined(x)):
            results_of[id(x)] = names_defined(x)
    rest = [x for x in statements if id(x) not in results_of]
    backward = keep_live(rest, live_names(rest, back.outputs))
    defined = {*every_name(backward), *types}
    kept = tuple(
        dict.fromkeys(x for line in backward for x in names_read(line) if x not in defined)
    )
    further = tuple(x for x in kept if x not in inputs and x not in outputs)
    shown = {*every_name(whole.program.statements)}
    forward = keep_live(statements, live_names(statements, [*roots, *further], shown))
    first = staged(InputProgram(forward, outputs + further), options, whole.context.formats)
    first = replace(first, outputs=whole.outputs, error_flags=whole.error_flags)
    pairs = zip(back.outputs, map(inputs.__getitem__, variables), strict=True)
    dense = {name: dense_format(len(x.shape)) for name, x in pairs if not is_sparse(x)}
    second = staged(InputProgram(backward, back.outputs), options, dense)
    return Halves(first, second, seeds, types, kept)


def _stored(statements: Sequence[Statement], planned: Sequence[LogicalQuery]) -> set[str]:
    """The definitions that a plan stores. One that all readers took in and share has lost its name,
    and is told by its shape."""
    names = {query.name for query in planned}
    unnamed = [sorted(x.shape) for x in planned if x.reduced and x.name.startswith("$")]
    return names | {
        x.name
        for x in statements
        if isinstance(x, Query) and isinstance(x.expr, Aggregate) and is_worth_storing(x)
        if sorted(index.extent for index in x.indices) in unnamed
    }


def _within(
    room: float, names: set[str], statements: Sequence[Statement], reports: Sequence[Entry]
) -> set[str]:
    """As many of these definitions as are expected to fit in so many bytes, the smallest first."""
    planned = (x.query for report in stage_reports(reports) for x in report.description.records)
    # A sparse entry takes a value and about two coordinates.
    words = {x.name: 3 * x.entries for x in planned if isinstance(x, PhysicalQuery)}
    sizes = {
        x.name: x.expr.dtype.itemsize * min(dense_size(x.indices), words.get(x.name, math.inf))
        for x in statements
        if isinstance(x, Query) and x.name in names
    }
    order = sorted(sizes, key=sizes.__getitem__)
    totals = itertools.accumulate(map(sizes.__getitem__, order))
    return {name for name, total in zip(order, totals, strict=True) if total <= room}
