"""Checks what the rules must keep true. It runs on plans from disk, and to debug."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from galley_mlir.ir.expr import Access, Aggregate, Sweep, accesses, walk
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_expr
from galley_mlir.ir.operator import DType
from galley_mlir.ir.queries.redo import is_redo
from galley_mlir.logical.analysis.terms import has_aggregate, is_product, names_read, queries_of


def verify(ir: InputProgram | Query | LogicalQuery) -> None:
    """Raise an `AssertionError` that names the first invariant that is broken."""
    for fault in _program_faults(ir) if isinstance(ir, InputProgram) else _query_faults(ir):
        raise AssertionError(f"{fault}, in:\n{ir}")


def verify_in_order(
    queries: Iterable[Query | LogicalQuery],
    inputs: Mapping[str, tuple[tuple[int, ...], DType]],
    outputs: Iterable[str],
) -> None:
    """Verify queries that run in turn, and that each reads a tensor by its shape and dtype."""
    known = dict(inputs)
    for query in queries:
        verify(query)
        for read in accesses(query.expr):
            if known.get(read.name) != (tuple([x.extent for x in read.indices]), read.dtype):
                raise AssertionError(f"{read.name} is unknown or of another type, in:\n{query}")
        known[query.name] = tuple([x.extent for x in query.indices]), query.expr.dtype
    if not known.keys() >= set(outputs):
        raise AssertionError("an output is not defined")


def _program_faults(program: InputProgram) -> Iterator[str]:
    later = {statement.name for statement in queries_of(program)}
    if not later.issuperset(program.outputs):
        yield "an output is not defined"
    for query in queries_of(program):
        if later.intersection(names_read(query.expr)):
            yield f"{query.name} reads a statement that does not come before it"
        later.discard(query.name)
        yield from _query_faults(query)


def _query_faults(query: Query | LogicalQuery) -> Iterator[str]:
    if not query.expr.free.issubset(query.indices):
        yield "an index is neither aggregated nor in the result"
    if isinstance(query, LogicalQuery):
        if (query.op is None) != (not query.reduced) or set(query.reduced) & set(query.indices):
            yield "the aggregated indices do not match the operator and the result"
        if has_aggregate(query.body) and not (is_redo(query) or isinstance(query.body, Sweep)):
            yield "the body holds an aggregate"
    if any(isinstance(node, Sweep) for node in list(walk(query.expr))[1:]):
        yield "a sweep stands inside an expression"
    for node in walk(query.expr):
        if isinstance(node, Access | Aggregate) and len(set(node.indices)) < len(node.indices):
            yield f"{format_expr(node)} repeats an index"
        if is_product(node) and any(arg.dtype != node.dtype for arg in node.args):
            yield f"{format_expr(node)} mixes dtypes without a cast"
