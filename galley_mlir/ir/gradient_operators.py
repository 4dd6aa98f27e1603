"""The operators that steer derivatives or come from them, and the names of their statements."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from galley_mlir.ir.build import apply, literal
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Expr, Map, rewrite
from galley_mlir.ir.input import (
    Break,
    Loop,
    Query,
    Statement,
    every_statement,
    names_defined,
    names_read,
)
from galley_mlir.ir.operators import EQUAL, MULTIPLY, WHERE


def _unchanged(value: Expr) -> Expr:
    return value


STOP_GRADIENT = derived_operator("stop_gradient", 1, _unchanged, key="stop_gradient()", slopes="0")
"""Its argument, as a constant."""


def _zero(value: Expr) -> Expr:
    return literal(0, value.dtype)


VANISHING = derived_operator("vanishing", 1, _zero, key="vanishing()", slopes="1")
"""Zero, with the derivative of its argument: a term that a formula leaves out since it is zero."""


def unmarked(node: Expr) -> Expr:
    """The node's value, if its operator only steers derivatives."""
    if isinstance(node, Map) and node.op in (STOP_GRADIENT, VANISHING):
        return node.args[0] if node.op == STOP_GRADIENT else _zero(node)
    return node


def without_marks(statement: Any) -> Any:
    """The statement without those operators, once no derivative is left to take."""
    if isinstance(statement, Loop):
        return replace(statement, body=tuple(map(without_marks, statement.body)))
    if isinstance(statement, Query):
        return replace(statement, expr=rewrite(statement.expr, unmarked))
    return statement


def _times(first: Expr, second: Expr) -> Expr:
    return apply(WHERE, apply(EQUAL, first, 0), 0, apply(MULTIPLY, first, second))


TIMES = derived_operator(
    "times", 2, _times, key="times()", annihilates=MULTIPLY.annihilates, keeps_finite=True
)
"""A product in which a zero on the left annihilates NaN and infinity, however it is stored.

The cotangent of a branch that `where` does not take is such a zero.
"""


HISTORY = "(history)"
"""The start of the name of a tensor in which a loop keeps its last states."""


def derivatives_among(statements: Iterable[Statement | Break]) -> set[str]:
    """The tangents and cotangents, whose names no program can spell, and what follows from them.

    Where one is not finite, it may come out as an infinity or as NaN.
    """
    found: set[str] = set()
    for statement in every_statement(statements):
        names = (*names_defined(statement), *names_read(statement))
        if any(x in found or x.startswith(("grad(", "tangent(")) for x in names):
            found.update(names_defined(statement))
    return found
