"""Cuts a program in two, so that some of its tensors can be measured before the rest is planned."""

from __future__ import annotations

from collections.abc import Collection

from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Aggregate, Expr, Map, Sweep, walk
from galley_mlir.ir.input import InputProgram
from galley_mlir.logical.analysis.terms import names_read, queries_of, size
from galley_mlir.logical.costs import is_function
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

    stored: set[str] = set()
    costly: set[str] = set()
    """What takes an aggregate or a function to evaluate, from what is stored."""
    for name in needed(measured, ()):
        query = queries[name]
        if _is_costly(query.expr) or not costly.isdisjoint(names_read(query.expr)):
            result = Access(name, query.indices, query.expr.dtype)
            is_small = dense_size(query.indices) < LEAST_CELLS or survey.is_sparse(result)
            (stored if is_small else costly).add(name)
        if name in measured:
            stored.add(name)
            costly.discard(name)
    second = needed(program.outputs, stored)
    handed_on = tuple(name for name in second if name in stored)
    rest = tuple(queries[name] for name in second if name not in stored)
    outputs = tuple(name for name in program.outputs if name not in stored)
    now = InputProgram(tuple(queries[name] for name in needed(handed_on, ())), handed_on)
    return now, InputProgram(rest, outputs)


def _is_costly(expr: Expr) -> bool:
    has_function = any(isinstance(x, Map) and is_function(x.op) for x in walk(expr))
    return isinstance(expr, Aggregate | Sweep) or has_function or size(expr) > _LARGEST_REPEATED
