"""Rewrites a definition where it stands into single operations, whose results derivatives can read.

The optimizer puts back together those that no derivative reads.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from galley_mlir.gradients.slopes import complex_refusal
from galley_mlir.gradients.supports import Supports
from galley_mlir.gradients.writer import ProgramWriter
from galley_mlir.ir.algebra import identity
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    Sweep,
    accesses,
    children,
    ordered_indices,
    with_children,
)
from galley_mlir.ir.input import Query, Rearrange
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, DIVIDE, MAXIMUM, MINIMUM, MULTIPLY, SUBTRACT
from galley_mlir.ir.rearrangements import Reshape, Select, Stride

EXTREMES = (MAXIMUM, MINIMUM)
_MOST_TIED = 16
"""A longer `max(a, b, ...)` goes in pairs, since each of its slopes reads all the arguments."""


def flatten(key: str, writer: ProgramWriter, known: Supports) -> None:
    """Leave the statement one operation on tensors and constants, if it is a definition."""
    query = writer.statements[key]
    if not isinstance(query, Query):
        return
    named: dict[Expr, Access] = {}

    def leaf(expr: Expr) -> Expr:
        if isinstance(expr, Access | Literal):
            return expr
        if expr not in named:
            flat = operation(expr) if known.of(expr).varies else expr
            named[expr] = define(flat)
        return named[expr]

    def define(expr: Expr) -> Access:
        access = writer.define(query.name, expr)
        known.learn([writer.statements[access.name]])
        return access

    def operation(expr: Expr) -> Expr:
        if expr.dtype.kind == "c":
            raise complex_refusal()
        node = with_children(expr, tuple(map(leaf, children(expr))))
        match node:
            case Map(op, (*most, last), dtype) if len(most) >= op.arity and not _takes_many(node):
                return Map(
                    op, (reduce(lambda x, y: define(Map(op, (x, y), dtype)), most), last), dtype
                )
            case Aggregate(op, indices, Access() as body) if op not in (ADD, MULTIPLY, *EXTREMES):
                start = len(writer.block)
                folded = reduce(lambda x, index: _in_halves(op, index, x, writer), indices, body)
                known.learn(writer.listed(writer.block[start:]))
                return folded
        return node

    with writer.in_front_of(key):
        writer.put(key, replace(query, expr=operation(query.expr)))


def _takes_many(node: Map) -> bool:
    return node.op == ADD or (node.op in EXTREMES and len(node.args) <= _MOST_TIED)


def _in_halves(op: Operator, index: Index, body: Access, writer: ProgramWriter) -> Access:
    """An aggregate by a user's operator as a tree, each level of which joins two halves."""
    others = tuple(x for x in body.indices if x != index)
    stem, extent = body.name, index.extent
    if not extent:
        return writer.define(stem, Literal(identity(op, body.dtype)), others)

    def part(whole: str, start: int, along: tuple[Index, ...]) -> Access:
        picks = (*map(Stride, range(len(others))), Stride(len(others), start) if along else start)
        select = Select(picks, tuple(x.extent for x in (*others, *along)))
        return writer.read(writer.rearrange(stem, select, whole), (*others, *along))

    level, odd = writer.define(stem, body, (*others, index)).name, []
    while extent > 1:
        odd += [part(level, extent - 1, ())] if extent % 2 else []
        half = (Index(index.name, extent := extent // 2),)
        pair = Map(op, (part(level, 0, half), part(level, extent, half)), body.dtype)
        level = writer.define(stem, pair, (*others, *half)).name
    return reduce(
        lambda x, y: writer.define(stem, Map(op, (x, y), x.dtype), others), odd, part(level, 0, ())
    )


def pin(expr: Expr, writer: ProgramWriter, known: Supports) -> None:
    """See that a tensor has the same bits wherever it is read, so that it can equal its maximum.

    Two plans of one formula may round differently, so it is stored. That is not needed of a single
    rounding, which may be far larger than its operands, as `d[i] + W[i,j]` is.
    """
    query = writer.statements.get(expr.name) if isinstance(expr, Access) else None
    if not isinstance(query, Query) or isinstance(query.expr, Sweep) or expr.dtype.kind != "f":
        return
    if _is_one_rounding(query.expr, writer):
        for read in accesses(query.expr):
            pin(read, writer, known)
        return
    with writer.in_front_of(query.name):
        computed = writer.define(query.name, query.expr, query.indices)
    known.learn([writer.statements[computed.name]])
    shape = tuple(index.extent for index in query.indices)
    writer.put(query.name, Rearrange(query.name, Reshape(shape), (computed.name,), expr.dtype))


def _is_one_rounding(expr: Expr, writer: ProgramWriter) -> bool:
    """Whether it is a plain copy, or one step that is cheaper than storing what it reads."""
    if not isinstance(expr, Map):
        return isinstance(expr, Access | Literal)
    is_exact = expr.op in EXTREMES or expr.op.name in ("where", "negative", "absolute", "relu")
    if not is_exact and (expr.op not in (ADD, SUBTRACT, MULTIPLY, DIVIDE) or len(expr.args) > 2):
        return False
    if not all(isinstance(x, Access | Literal) for x in expr.args):
        return False
    whole = [x for x in accesses(expr) if len(x.indices) == len(ordered_indices(expr))]
    computed = [x for x in whole if x.dtype.kind == "f"]
    return not any(isinstance(writer.statements.get(x.name), Query) for x in computed)
