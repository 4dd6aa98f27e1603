"""Cuts a program where a tensor must be stored: to re-index it, to loop, to test or to solve."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from galley_mlir.driver.gathers.outline import NARROW
from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.gradient_operators import derivatives_among, without_marks
from galley_mlir.ir.input import (
    Break,
    InputProgram,
    Loop,
    Query,
    Rearrange,
    Solve,
    Statement,
    names_defined,
    names_read,
)
from galley_mlir.ir.queries.redo import Method
from galley_mlir.logical.analysis.repeats import Repeats
from galley_mlir.logical.analysis.terms import has_aggregate
from galley_mlir.stats import dense_size


@dataclass(frozen=True, eq=False)
class Stage:
    """Definitions that are optimized together. They read the stored tensors `inputs`."""

    queries: tuple[Query, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    frees: tuple[str, ...] = ()
    """The results of earlier stages that are dead after this one."""
    methods: tuple[Method, ...] | None = None
    """In a redo: the ways to compute a guarded sum that are left to try."""
    markings: int = 0
    """In the rest of a stage that was cut: see `logical.layering.Layering`."""
    invariants: frozenset[str] = frozenset()
    """In a loop: the inputs that are the same in every pass."""
    passes: int = 1
    """In a loop: how many passes share the cost of a query that reads only invariants."""
    blind: bool = False
    """In a loop: whether the dense inputs that change count as full."""
    derivatives: frozenset[str] = frozenset()
    """The queries that are part of a derivative."""

    def repeats(self, memory_limit: int | None) -> Repeats | None:
        if self.passes == 1:
            return None
        return Repeats(self.invariants, self.passes, self.blind, memory_limit)


@dataclass(frozen=True)
class Rearranging:
    """A stage that only re-indexes stored tensors, and so needs no plan."""

    statement: Rearrange
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Looping:
    """A loop, with the earlier definitions that its body reads and that are not stored."""

    statement: Loop
    definitions: tuple[Query, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    """The results that are read later."""
    invariants: tuple[str, ...]
    """The inputs that its body reads, as against those that are only start values."""
    own: tuple[str, ...] = ()
    """The tensors that a plan has computed before it, and that are thus no caller's arrays."""
    frees: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Solving:
    """A solve, with the earlier definitions that it reads and that are not stored."""

    statement: Solve
    definitions: tuple[Query, ...]
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()


@dataclass(frozen=True)
class Breaking:
    """The test of a `Break`, in the stages of a loop's body."""

    statement: Break
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()


AnyStage: TypeAlias = Stage | Rearranging | Looping | Solving | Breaking


def outputs_of(stage: AnyStage) -> tuple[str, ...]:
    return stage.outputs if isinstance(stage, Stage | Looping) else names_defined(stage.statement)


def split_into_stages(program: InputProgram) -> tuple[AnyStage, ...]:
    stages = cut([*map(without_marks, program.statements)], program.outputs)
    defined = {name for stage in stages for name in outputs_of(stage)}
    return with_frees(stages, defined.difference(program.outputs))


def with_frees(stages: Sequence[AnyStage], passing: Collection[str]) -> tuple[AnyStage, ...]:
    """The stages, of which the last to read one of the `passing` tensors frees it."""
    frees = last_uses([[name for name in stage.inputs if name in passing] for stage in stages])
    return tuple(replace(stage, frees=dead) for stage, dead in zip(stages, frees, strict=True))


def cut(statements: Sequence[Statement | Break], outputs: Sequence[str]) -> list[AnyStage]:
    """The stages that compute the outputs. A definition waits for the first one that needs it."""
    cutter = _Cutter(statements, outputs)
    for statement in statements:
        cutter.add(statement)
    cutter.store(outputs)
    return cutter.stages


class _Cutter:
    def __init__(self, statements: Sequence[Statement | Break], outputs: Sequence[str]) -> None:
        self.stages: list[AnyStage] = []
        self._outputs, self._derivatives = set(outputs), derivatives_among(statements)
        self._definitions: dict[str, Query] = {}
        """Those that are not stored so far."""
        self._reads = {id(x): names_read(x) for x in statements}
        self._readers: dict[str, set[int]] = {}
        """For each name, the statements that read it and that no stage has finished."""
        for reader, names in self._reads.items():
            for name in names:
                self._readers.setdefault(name, set()).add(reader)

    def add(self, statement: Statement | Break) -> None:
        if isinstance(statement, Query):
            self._definitions[statement.name] = statement
            return
        reads = self._reads[id(statement)]
        match statement:
            case Rearrange(sources=sources):
                self.store(sources, statement)
                self.stages.append(Rearranging(statement, sources))
            case Break():
                self.store(reads, statement)
                self.stages.append(Breaking(statement, reads))
            case Loop(carried=carried):
                starts = [x.start for x in carried if x.start is not None]
                self.store([*starts, *self._shared(self._needed(reads)[0], statement)])
                results = (x.result for x in carried)
                live = tuple(x for x in results if x in self._outputs or x in self._readers)
                unstarted = tuple(x._replace(start=None) for x in carried)
                _, same = self._needed(names_read(replace(statement, carried=unstarted)))
                own = (x for y in self.stages if isinstance(y, Stage) for x in y.outputs)
                self.stages.append(Looping(statement, *self._needed(reads), live, same, (*own,)))
            case Solve():
                self.store(self._shared(self._needed(reads)[0], statement))
                self.stages.append(Solving(statement, *self._needed(reads)))
        self._finish(statement)

    def store(self, names: Iterable[str], reader: Statement | Break | None = None) -> None:
        """Add a stage that computes those of the names that are not stored yet."""
        wanted = [name for name in names if name in self._definitions]
        if not wanted:
            return
        queries, inputs = self._needed(wanted)
        outputs = tuple(dict.fromkeys([*wanted, *self._shared(queries, reader, wanted)]))
        derivatives = frozenset(x.name for x in queries if x.name in self._derivatives)
        self.stages.append(Stage(queries, inputs, outputs, derivatives=derivatives))
        for name in outputs:
            self._finish(self._definitions.pop(name))

    def _needed(self, names: Iterable[str]) -> tuple[tuple[Query, ...], tuple[str, ...]]:
        """The definitions that lead to these names, and the stored tensors that all of it reads."""
        live = dict.fromkeys(names)
        for query in reversed(self._definitions.values()):
            if query.name in live:
                live.update(dict.fromkeys(self._reads[id(query)]))
        queries = tuple(query for query in self._definitions.values() if query.name in live)
        return queries, tuple(name for name in live if name not in self._definitions)

    def _shared(
        self, queries: Sequence[Query], reader: object, stored: Collection[str] = ()
    ) -> list[str]:
        """Those of the queries that are outputs, or better stored than computed again later."""
        here = {id(reader), *map(id, queries)}
        again: set[str] = set()
        """What the definitions read that later stages will compute anew."""
        shared = []
        for query in reversed(queries):
            name = query.name
            is_read_later = name in again or not self._readers.get(name, here) <= here
            if name in self._outputs or (is_read_later and is_worth_storing(query)):
                shared.append(name)
            elif is_read_later and name not in stored:
                again.update(self._reads[id(query)])
        return shared[::-1]

    def _finish(self, statement: Statement | Break) -> None:
        for name in self._reads[id(statement)]:
            self._readers[name].discard(id(statement))


def is_worth_storing(query: Query) -> bool:
    """Whether a definition costs less to keep than to compute again, whatever the formats.

    A sweep is stored in any case. Totals are if they are a vector, or a few columns that take no
    more cells than an operand. A wider product may be far larger than what its readers make of it.
    """
    if isinstance(query.expr, Sweep) or not has_aggregate(query.expr):
        return isinstance(query.expr, Sweep)
    extents = sorted(index.extent for index in query.indices)
    largest = max((dense_size(x.indices) for x in accesses(query.expr)), default=0)
    return len(extents) < 2 or (math.prod(extents[:-1]) <= NARROW and math.prod(extents) <= largest)
