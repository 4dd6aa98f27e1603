"""Cuts a program where it re-indexes a computed tensor, which must be stored for that."""

from __future__ import annotations

from dataclasses import dataclass, replace

from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.input import InputProgram, Query, Rearrange
from galley_mlir.ir.redo import Method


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


@dataclass(frozen=True)
class Rearranging:
    """A stage that only re-indexes stored tensors, and so needs no plan."""

    statement: Rearrange
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()


def split_into_stages(program: InputProgram) -> tuple[Stage | Rearranging, ...]:
    definitions: dict[str, Query] = {}
    stages: list[Stage | Rearranging] = []

    read_by: dict[str, set[str]] = {}
    for x in program.statements:
        for name in [read.name for read in accesses(x.expr)] if isinstance(x, Query) else x.sources:
            read_by.setdefault(name, set()).add(x.name)

    def store(names: tuple[str, ...]) -> None:
        wanted = [name for name in names if name in definitions]
        if not wanted:
            return
        live = set(wanted)
        inputs: dict[str, None] = {}
        for query in reversed(definitions.values()):
            if query.name in live:
                for access in accesses(query.expr):
                    live.add(access.name)
                    if access.name not in definitions:
                        inputs[access.name] = None
        queries = tuple(query for query in definitions.values() if query.name in live)
        wanted += [query.name for query in queries if query.name in program.outputs]
        # A sweep is stored in any case, so a later stage need not do it again.
        sweeps = (query.name for query in queries if isinstance(query.expr, Sweep))
        wanted += [name for name in sweeps if not read_by.get(name, live) <= live]
        stages.append(Stage(queries, tuple(inputs), tuple(dict.fromkeys(wanted))))
        for name in wanted:
            definitions.pop(name, None)

    for statement in program.statements:
        if isinstance(statement, Query):
            definitions[statement.name] = statement
        else:
            store(statement.sources)
            stages.append(Rearranging(statement, statement.sources))
    store(program.outputs)
    passing = {statement.name for statement in program.statements}.difference(program.outputs)
    frees = last_uses([[name for name in stage.inputs if name in passing] for stage in stages])
    return tuple(replace(stage, frees=dead) for stage, dead in zip(stages, frees, strict=True))
