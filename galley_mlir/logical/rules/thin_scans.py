"""Lets a scan leave out the zeros of its input, if a mask hides those places from every reader.

>>> try_rule(thin_scans, "S[i,j] = cumsum[j](A[i,j]); y[i] = max[j](S[i,j] * A[i,j])", A="sparse")
S[i,j] = cumsum_at_entries[j](A[i,j])
y[i] = max[j](S[i,j] * A[i,j])

A sparse fiber's scan is dense from its first entry on, whereas this one is as sparse as the fiber.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, Sweep, accesses, children
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import CAST, NOT_EQUAL, WHERE
from galley_mlir.ir.verbs import Scan
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.terms import names_read, queries_of
from galley_mlir.logical.rules.inline_definitions import inlinable, inline
from galley_mlir.logical.rules.push_masks import wipes_out


def thin_scans(program: InputProgram, context: RuleContext) -> InputProgram:
    queries = queries_of(program)
    pointwise = {query.name: query for query in queries if isinstance(query.expr, Map)}

    def is_masked(reader: Query, scanned: Query) -> bool:
        if _is_masked(reader.expr, scanned, context.laws):
            return True
        # The mask, or what is scanned, may have a name of its own.
        reader, scanned = _spelt_out(reader, pointwise), _spelt_out(scanned, pointwise)
        return _is_masked(reader.expr, scanned, context.laws)

    def thinned(query: Query) -> Query:
        match query.expr:
            case Sweep(Scan(op), args=(x,)) as sweep if query.name not in program.outputs:
                readers = (other for other in queries if query.name in names_read(other.expr))
                if all(is_masked(reader, replace(query, expr=x)) for reader in readers):
                    return replace(query, expr=replace(sweep, verb=Scan(op, at_entries=True)))
        return query

    return InputProgram(tuple(map(thinned, queries)), program.outputs)


def _spelt_out(query: Query, definitions: dict[str, Query]) -> Query:
    read = {name: definitions[name] for name in names_read(query.expr) if name in definitions}
    return inline(query, inlinable(query, read))


def _is_masked(body: Expr, scanned: Query, laws: Laws) -> bool:
    """Whether the body ignores each read of the scan wherever its input, `scanned`, is zero."""
    reads = (read for read in dict.fromkeys(accesses(body)) if read.name == scanned.name)
    return all(_ignores(body, read, _input_at(read, scanned), laws) for read in reads)


def _input_at(read: Access, scanned: Query) -> Expr:
    """The innermost part of the scan's input that is zero at just the same places."""
    x = inline(Query("", read.indices, read), {scanned.name: scanned}).expr
    while True:
        match x:
            case Map(op, (inner,)) if op == CAST and np.can_cast(inner.dtype, x.dtype):
                x = inner
            case Map(op, (inner, Literal(value))) if op == NOT_EQUAL and value == 0:
                x = inner
            case _:
                return x


def _ignores(node: Expr, read: Access, zero: Expr, laws: Laws, is_hidden: bool = False) -> bool:
    if node == read:
        return is_hidden
    if isinstance(node, Aggregate | Sweep):  # a mask outside says nothing of the indices bound here
        bound = node.indices if isinstance(node, Aggregate) else (node.index,)
        is_hidden = is_hidden and read.free.isdisjoint(bound)
    return all(
        _ignores(child, read, zero, laws, is_hidden or _hides(node, position, zero, laws))
        for position, child in enumerate(children(node))
        if read in accesses(child)
    )


def _hides(node: Expr, position: int, zero: Expr, laws: Laws) -> bool:
    """Whether the argument at `position` has no effect where `zero` is zero."""
    if not isinstance(node, Map):
        return False
    values = {k: _value(arg, zero) for k, arg in enumerate(node.args) if k != position}
    if node.op == WHERE:
        return (condition := values.get(0)) is not None and position == (2 if condition else 1)
    return any(x is not None and wipes_out(node, k, x, laws) for k, x in values.items())


def _value(node: Expr, zero: Expr) -> Scalar | None:
    """The node's value where `zero` is zero, if nothing else bears on it."""
    if node == zero:
        return node.dtype.type(0)
    if not isinstance(node, Map):
        return node.value if isinstance(node, Literal) else None
    values = [x for arg in node.args if (x := _value(arg, zero)) is not None]
    return fold(node.op, values, node.dtype) if len(values) == len(node.args) else None
