"""Operators that change no value, and tell the planner what it may do with their argument."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from galley_mlir.ir.expr import Expr, Literal, Map, rewrite
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import CAST, WHERE
from galley_mlir.ir.queries.redo import Method
from galley_mlir.logical.analysis.terms import is_map

FIRST_METHODS = (Method.EXPAND,)
"""The methods for a guarded sum that no check has failed yet."""


def _first(value: Any, *others: Any) -> Any:
    return value


SEAL = Operator("seal", 1, _first, CAST.signature, "seal()", monotone=True)
"""Its argument is evaluated before the expression around it. No rewrite reaches across it."""

SPLIT = Operator("split", 3, _first, WHERE.signature, "split()")
"""`split(value, stored, background)` is `value`, which equals `background` unless `stored`."""


@dataclass(frozen=True)
class Guard(Operator):
    """Its argument is a sum that could lose digits if it were multiplied out."""

    methods: tuple[Method, ...] = field(default=(), compare=False)


def sealed(expr: Expr) -> Expr:
    is_done = isinstance(expr, Literal) or is_map(expr, SEAL)
    return expr if is_done else Map(SEAL, (expr,), expr.dtype)


def guarded(expr: Expr, methods: tuple[Method, ...]) -> Map:
    """Mark a sum with a `Guard`. The planner may compute it as written, or by these methods."""
    key = f"guard({','.join(method.value for method in methods)})"
    op = Guard("guard", 1, _first, CAST.signature, key, monotone=True, methods=methods)
    return Map(op, (expr,), expr.dtype)


def is_guarded(expr: Expr) -> bool:
    return isinstance(expr, Map) and isinstance(expr.op, Guard)


def is_wrapper(op: Operator) -> bool:
    return op == SEAL or isinstance(op, Guard)


def unsplit(expr: Expr) -> Expr:
    return expr.args[0] if is_map(expr, SPLIT) else expr


def unwrapped(expr: Expr) -> Expr:
    """The expression without its seals and guards."""
    return rewrite(expr, lambda x: x.args[0] if isinstance(x, Map) and is_wrapper(x.op) else x)
