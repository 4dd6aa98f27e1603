"""Small tools for taking expressions apart and putting them together, shared by the rules."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeGuard

import numpy as np

from galley_mlir.ir.algebra import annihilates, identity
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Literal,
    Map,
    Sweep,
    accesses,
    children,
    rewrite,
    walk,
)
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.operators import BOOL, CAST, MULTIPLY, NOT_EQUAL
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds


def is_map(expr: Expr, op: Operator) -> TypeGuard[Map]:
    return isinstance(expr, Map) and expr.op == op


def operands(op: Operator, expr: Expr) -> tuple[Expr, ...]:
    """What `op` joins to make `expr`: its arguments, or else `expr` alone."""
    return expr.args if isinstance(expr, Map) and expr.op == op else (expr,)


def combine(op: Operator, args: Iterable[Expr]) -> Expr:
    """The arguments joined by an associative operator, with nested uses of it merged."""
    flat = tuple([operand for arg in args for operand in operands(op, arg)])
    return flat[0] if len(flat) == 1 else Map(op, flat, flat[0].dtype)


def is_product(expr: Expr) -> TypeGuard[Map]:
    """Whether the arguments may be regrouped at will, as under `*`, and also `+` or `max`."""
    return isinstance(expr, Map) and expr.op.associative and expr.op.commutative


def is_subtraction(total: Map) -> bool:
    """Whether a normalized sum has a minus sign on some of its terms, and not on all."""
    return len(set(map(_is_negated, total.args))) > 1


def _is_negated(term: Expr) -> bool:
    if is_map(term, MULTIPLY):
        return sum(map(_is_negated, term.args)) % 2 == 1
    return isinstance(term, Literal) and bool(term.value.real < 0)


def uncast(expr: Expr) -> Expr:
    return expr.args[0] if is_map(expr, CAST) else expr


def replace_argument(expr: Map, position: int, new: Expr) -> Expr:
    args = (*expr.args[:position], new, *expr.args[position + 1 :])
    return combine(expr.op, args) if expr.op.associative else Map(expr.op, args, expr.dtype)


def other_arguments(expr: Map, position: int) -> tuple[Expr, ...]:
    return expr.args[:position] + expr.args[position + 1 :]


def has_aggregate(expr: Expr) -> bool:
    return isinstance(expr, (Map, Aggregate, Sweep)) and expr.holds_aggregate


def reads_tensors(expr: Expr) -> bool:
    return bool(accesses(expr))


def names_read(expr: Expr) -> list[str]:
    """The name in each access, left to right, with repeats."""
    return [node.name for node in accesses(expr)]


def redirect(expr: Expr, moved: Mapping[str, tuple[str, Sequence[int]]]) -> Expr:
    """Read each moved result under its new name, with its dimensions in the order given."""

    def visit(node: Expr) -> Expr:
        if isinstance(node, Access) and node.name in moved:
            name, positions = moved[node.name]
            if name != node.name:
                return Access(name, tuple(node.indices[k] for k in positions), node.dtype)
        return node

    return rewrite(expr, visit)


def size(expr: Expr) -> int:
    return sum(1 for _ in walk(expr))


def depth(expr: Expr) -> int:
    return 1 + max(map(depth, children(expr)), default=0)


def usually_annihilates(op: Operator, position: int, value: Scalar) -> bool:
    """Whether `value` fixes the result beside everyday values. No tensor is scanned for this."""
    return annihilates(op, position, value, lambda: Bounds(1, 2, False))


def filters_by_multiplying(op: Operator, dtype: DType) -> bool:
    """Whether an argument of 1 keeps the rest of a product, and one of 0 wipes it out."""
    return bool(identity(op, dtype) == 1) and annihilates(op, 0, dtype.type(0), lambda: UNBOUNDED)


def differs_from(expr: Expr, value: Scalar) -> Expr:
    """`expr != value`, in its simplest form."""
    if value == 0 and uncast(expr).dtype == BOOL:
        return uncast(expr)
    return Map(NOT_EQUAL, (expr, Literal(value)), BOOL)


def constant(value: int, dtype: DType) -> Literal:
    """The integer in this dtype, wrapped around if need be."""
    return Literal(np.array(value).astype(dtype)[()])


def queries_of(program: InputProgram) -> list[Query]:
    """The statements of a program. The optimizer is given no rearrangements, only queries."""
    return [statement for statement in program.statements if isinstance(statement, Query)]
