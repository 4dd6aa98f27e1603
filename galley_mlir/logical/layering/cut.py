"""Cuts a program in two, so that some of its tensors can be measured before the rest is planned."""

from __future__ import annotations

from collections.abc import Collection

from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Aggregate, Sweep
from galley_mlir.ir.input import InputProgram
from galley_mlir.logical.analysis.terms import names_read, queries_of, size
from galley_mlir.logical.layering.survey import LEAST_CELLS, Survey
from galley_mlir.stats import dense_size

_LARGEST_REPEATED = 10
"""The most nodes of a pointwise statement that is evaluated again rather than stored."""


def cut(
    program: InputProgram, measured: Collection[str], survey: Survey
) -> tuple[InputProgram, InputProgram]:
    """The program that computes the `measured` tensors, and the one that reads them.

    A costly statement that both need is handed on too, unless it is large and dense. Any other
    stands in both.
    """
    queries = {query.name: query for query in queries_of(program)}

    def needed(roots: Collection[str], given: Collection[str]) -> list[str]:
        def reads(name: str) -> list[str]:
            return (
                [] if name in given else [x for x in names_read(queries[name].expr) if x in queries]
            )

        found = set(operands_first(list(roots), reads))
        return [name for name in queries if name in found]

    def is_worth_storing(name: str) -> bool:
        query = queries[name]
        result = Access(name, query.indices, query.expr.dtype)
        is_costly = (
            isinstance(query.expr, Aggregate | Sweep) or size(query.expr) > _LARGEST_REPEATED
        )
        is_small = dense_size(query.indices) < LEAST_CELLS or survey.is_sparse(result)
        return name in measured or (is_costly and is_small)

    first = needed(measured, ())
    stored = set(filter(is_worth_storing, first))
    second = needed(program.outputs, stored)
    handed_on = tuple(name for name in second if name in stored)
    rest = tuple(queries[name] for name in second if name not in stored)
    outputs = tuple(name for name in program.outputs if name not in stored)
    now = InputProgram(tuple(queries[name] for name in needed(handed_on, ())), handed_on)
    return now, InputProgram(rest, outputs)
