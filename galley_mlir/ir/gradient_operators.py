"""What the optimizer sees of derivatives: two operators, and the names of their statements."""

from __future__ import annotations

from collections.abc import Iterable

from galley_mlir.ir.build import apply
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Expr
from galley_mlir.ir.input import Break, Statement, every_statement, names_defined, names_read
from galley_mlir.ir.operators import EQUAL, MULTIPLY, WHERE


def _unchanged(value: Expr) -> Expr:
    return value


STOP_GRADIENT = derived_operator("stop_gradient", 1, _unchanged, key="stop_gradient()", slopes="0")
"""Its argument, as a constant. It is gone before a program is optimized."""


def _times(first: Expr, second: Expr) -> Expr:
    return apply(WHERE, apply(EQUAL, first, 0), 0, apply(MULTIPLY, first, second))


TIMES = derived_operator(
    "times", 2, _times, key="times()", annihilates=MULTIPLY.annihilates, keeps_finite=True
)
"""A product in which a zero on the left annihilates NaN and infinity, however it is stored.

The cotangent of a branch that `where` does not take is such a zero.
"""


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
