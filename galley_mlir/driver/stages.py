"""Cuts a program where it re-indexes a computed tensor, which must be stored for that."""

from __future__ import annotations

from dataclasses import dataclass

from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import InputProgram, Query, Rearrange


@dataclass(frozen=True)
class Stage:
    """Definitions that are optimized together. They read the stored tensors `inputs`."""

    queries: tuple[Query, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def split_into_stages(program: InputProgram) -> list[Stage | Rearrange]:
    definitions: dict[str, Query] = {}
    sequence: list[Stage | Rearrange] = []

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
        sequence.append(Stage(queries, tuple(inputs), tuple(dict.fromkeys(wanted))))
        for name in wanted:
            definitions.pop(name, None)

    for statement in program.statements:
        if isinstance(statement, Query):
            definitions[statement.name] = statement
        else:
            store(statement.sources)
            sequence.append(statement)
    store(program.outputs)
    return sequence
