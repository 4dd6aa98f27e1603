"""Joins a scan or a top-k to the query that produces its input, so that this is never stored.

>>> show(example("T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 10)", A="sparse").plan())
T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 10, 0.0)
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from galley_mlir.ir.expr import Access, Sweep
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.queries.redo import is_redo, redone_reads
from galley_mlir.ir.verbs import Sort
from galley_mlir.logical.analysis.terms import names_read
from galley_mlir.logical.rules.rename_apart import renamed_apart


def fuse_sweeps(
    queries: Sequence[LogicalQuery], outputs: Collection[str]
) -> tuple[LogicalQuery, ...]:
    """The queries, with each that only a sweep reads moved into it. A sort's input is stored."""
    uses = Counter([*outputs, *(name for query in queries for name in names_read(query.body))])
    done: dict[str, LogicalQuery] = {}
    for query in queries:
        match query.body:
            case Sweep(verb, args=(Access(name, indices), *rest)) as sweep if name in done:
                producer = done[name]
                if uses[name] == 1 and not isinstance(verb, Sort) and _is_plain(producer):
                    names = dict(zip(producer.indices, indices, strict=True))
                    body = renamed_apart(done.pop(name).expr, names, query.indices)
                    query = replace(query, body=replace(sweep, args=(body, *rest)))
        if isinstance(query.body, Sweep):
            _delay_operands(query, done, uses)
        done[query.name] = query
    return tuple(done.values())


def _delay_operands(query: LogicalQuery, done: dict[str, LogicalQuery], uses: Counter[str]) -> None:
    """Move large operands that only this query reads to the end, so that they can go in batches."""
    for name, count in Counter(names_read(query.body)).items():
        if uses[name] == count and name in done and len(done[name].indices) >= len(query.indices):
            _delay_operands(done[name], done, uses)
            done[name] = done.pop(name)


def _is_plain(query: LogicalQuery) -> bool:
    return not (isinstance(query.body, Sweep) or is_redo(query) or redone_reads(query.body))
