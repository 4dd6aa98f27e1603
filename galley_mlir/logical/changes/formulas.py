"""Exact simplification of pointwise formulas, which is how facts about a body are proved.

>>> seen, fresh = example("y[i] = a[i] & ~b[i]", a="bool", b="bool").expr.args
>>> show(assuming(both(seen, fresh), {fresh.args[0]: seen}))
False
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from operator import and_, or_, xor

import numpy as np

from galley_mlir.ir.algebra import annihilates, fold, identity
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, rewrite
from galley_mlir.ir.inequality import IS_NOT
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import (
    AND,
    BOOL,
    EQUAL,
    GREATER,
    GREATER_EQUAL,
    INVERT,
    LESS,
    LESS_EQUAL,
    MAXIMUM,
    MINIMUM,
    NOT_EQUAL,
    OR,
    SUBTRACT,
    WHERE,
    XOR,
)
from galley_mlir.ir.properties.bounds import bounds_of_dtype
from galley_mlir.logical.analysis.terms import is_map

TRUE, FALSE = Literal(np.True_), Literal(np.False_)

_MOST_ATOMS = 8
_ON_BITS: dict[Operator, Callable[..., int]] = {
    AND: lambda *x: reduce(and_, x),
    OR: lambda *x: reduce(or_, x),
    XOR: lambda *x: reduce(xor, x),
    NOT_EQUAL: xor,
    EQUAL: lambda a, b: ~(a ^ b),
    INVERT: lambda a: ~a,
    WHERE: lambda c, a, b: c & a | ~c & b,
}


def neutral(op: Operator, dtype: DType) -> Literal:
    return Literal(identity(op, dtype))


def negated(flag: Expr) -> Expr:
    return simplified(apply(INVERT, flag))


def both(*flags: Expr) -> Expr:
    """The flags joined by `&`, each simplified by those before it."""
    found: list[Expr] = []
    for flag in (x for whole in flags for x in flattened(AND, whole)):
        found += [x for x in flattened(AND, _given(found, flag)) if x != TRUE]
    return FALSE if FALSE in found else joined(AND, found or [TRUE])


def _given(flags: list[Expr], expr: Expr) -> Expr:
    known = {flag.args[0]: FALSE for flag in flags if is_map(flag, INVERT)}
    return assuming(expr, known | dict.fromkeys(flags, TRUE))


def either(flags: Iterable[Expr]) -> Expr:
    return joined(OR, list(dict.fromkeys(flags)) or [FALSE])


def joined(op: Operator, args: list[Expr]) -> Expr:
    return reduce(lambda left, right: Map(op, (left, right), left.dtype), args)


def flattened(op: Operator, expr: Expr) -> list[Expr]:
    """The operands that an associative operator joins, however they are grouped."""
    if isinstance(expr, Map) and expr.op == op:
        return [x for arg in expr.args for x in flattened(op, arg)]
    return [expr]


def only_where(mask: Expr, value: Expr, otherwise: Expr) -> Expr:
    if otherwise == FALSE:
        return both(mask, value)
    value = _given(flattened(AND, mask), value)
    return simplified(Map(WHERE, (mask, value, otherwise), value.dtype))


def unequal(first: Expr, second: Expr) -> Expr:
    """Whether two values differ, where NaN equals NaN."""
    if second in (TRUE, FALSE):
        return first if second == FALSE else negated(first)
    if isinstance(second, Literal) and second.value != second.value:
        return apply(EQUAL, first, first)
    if first.dtype.kind not in "fc" or isinstance(second, Literal):
        return apply(NOT_EQUAL, first, second)
    is_number = (apply(EQUAL, x, x) for x in (first, second))
    return both(apply(NOT_EQUAL, first, second), either(is_number))


def improves(op: Operator, offer: Expr, held: Expr) -> Expr:
    """Whether `op(held, offer)` differs from `held`, for an idempotent operator."""
    if op in (OR, AND) and held.dtype == BOOL:
        return both(offer, negated(held)) if op == OR else both(negated(offer), held)
    if op not in (MINIMUM, MAXIMUM):
        return unequal(Map(op, (held, offer), held.dtype), held)
    if held.dtype.kind != "f":
        return apply(LESS if op == MINIMUM else GREATER, offer, held)
    loses = apply(GREATER_EQUAL if op == MINIMUM else LESS_EQUAL, offer, held)
    return both(apply(INVERT, loses), apply(EQUAL, held, held))


def tensors_read(expr: Expr) -> list[Access]:
    """The distinct accesses that have indices, from left to right."""
    return [read for read in dict.fromkeys(accesses(expr)) if read.indices]


def replaced(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """The formula with some of its parts replaced, the largest first."""
    if expr in values or not isinstance(expr, Map):
        return values.get(expr, expr)
    return Map(expr.op, tuple(replaced(arg, values) for arg in expr.args), expr.dtype)


def assuming(expr: Expr, values: Mapping[Expr, Expr], *, unstored: bool = False) -> Expr:
    """What a formula comes to, given some of its parts. See `simplified` for `unstored`."""
    return simplified(replaced(expr, values), unstored=unstored)


def simplified(expr: Expr, *, unstored: bool = False) -> Expr:
    """An equal formula. If its zeros stand for `unstored` entries, they annihilate NaN too."""
    return rewrite(expr, partial(_simplify, unstored=unstored))


def _simplify(node: Expr, unstored: bool) -> Expr:
    if not isinstance(node, Map):
        return node
    op, args = node.op, node.args
    known = {k: arg.value for k, arg in enumerate(args) if isinstance(arg, Literal)}
    if len(known) == len(args):
        return Literal(fold(op, list(known.values()), node.dtype))
    if op == WHERE and (0 in known or args[1] == args[2]):
        return args[1 if known.get(0, True) else 2]
    is_exact = args[0].dtype.kind in "biu"
    if op.associative and op.commutative:
        for k, value in known.items():
            is_sure = is_exact or unstored or value != 0
            if is_sure and annihilates(op, k, value, partial(bounds_of_dtype, node.dtype)):
                return args[k]
        kept = [x for k, x in enumerate(args) if k not in known or known[k] != _unit(node)]
        kept = list(dict.fromkeys(kept)) if op.idempotent else kept
        if len(kept) < len(args):
            return joined(op, kept)
    if op == SUBTRACT and known.get(1, 1) == 0:
        return args[0]
    if len(args) == 2 and args[0] == args[1]:
        if op in (LESS, GREATER, IS_NOT) or (is_exact and op in (NOT_EQUAL, SUBTRACT, XOR)):
            return Literal(node.dtype.type(0))
        if is_exact and op in (EQUAL, LESS_EQUAL, GREATER_EQUAL):
            return TRUE
    return _by_truth_table(node) if _is_logic(node) else node


def _unit(node: Map) -> object:
    """An operator's identity, unless it is complex, where an infinity times one has a NaN."""
    return None if node.dtype.kind == "c" else identity(node.op, node.dtype)


def _is_logic(node: Expr) -> bool:
    return isinstance(node, Map) and node.op in _ON_BITS and node.args[-1].dtype == BOOL


def _by_truth_table(node: Map) -> Expr:
    """A boolean formula as a constant, as one of its atoms or as the opposite, if it is one."""

    def atoms_of(expr: Expr) -> list[Expr]:
        if isinstance(expr, Map) and _is_logic(expr):
            return [atom for arg in expr.args for atom in atoms_of(arg)]
        return [] if isinstance(expr, Literal) else [expr]

    atoms = list(dict.fromkeys(atoms_of(node)))
    if len(atoms) > _MOST_ATOMS:
        return node
    rows = range(1 << len(atoms))
    columns: dict[Expr, int] = {FALSE: 0, TRUE: (1 << len(rows)) - 1}
    columns |= {x: sum((row >> k & 1) << row for row in rows) for k, x in enumerate(atoms)}

    def table(expr: Expr) -> int:
        if isinstance(expr, Map) and expr not in columns:
            return _ON_BITS[expr.op](*map(table, expr.args)) & columns[TRUE]
        return columns[expr]

    found = table(node)
    simplest = (*columns, *(Map(INVERT, (atom,), BOOL) for atom in atoms))
    return next((x for x in simplest if table(x) == found), node)
