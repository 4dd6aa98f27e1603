"""Turns a formula of scalars into a Python function, for values that are new at each call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from operator import add, mul, sub, truediv
from typing import TypeAlias

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, walk
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD, DIVIDE, MULTIPLY, SUBTRACT
from galley_mlir.ir.queries.redo import CANCELLED
from galley_mlir.physical.rewrites.specialize import absorbs_nan

Formula: TypeAlias = Callable[[Mapping[str, Scalar]], Scalar]
"""A function of the scalars' values, by name. Call it with NumPy's warnings turned off."""

_ON_FLOATS = {ADD: add, SUBTRACT: sub, MULTIPLY: mul, DIVIDE: truediv}
_ON_FLOATS[CANCELLED] = CANCELLED.function
"""NumPy's scalars do these many times faster than its functions do."""


def scalar_formula(expr: Expr) -> Formula:
    if isinstance(expr, Access):
        return lambda scalars: scalars[expr.name]
    if isinstance(expr, Literal):
        return lambda _: expr.value
    assert isinstance(expr, Map)
    args = list(map(scalar_formula, expr.args))
    function = _ON_FLOATS.get(expr.op) if expr.args[0].dtype.kind == "f" else None
    if function is None:
        return lambda scalars: fold(expr.op, [arg(scalars) for arg in args], expr.dtype)
    return lambda scalars: reduce(function, [arg(scalars) for arg in args])


def factors_of(expr: Expr) -> tuple[str, ...]:
    """The scalars whose zero would annihilate NaN in a formula, if it came from a sparse tensor.

    `scalar_formula` does not know of that, so it is not for such a zero.

    >>> factors_of(example("y = a * b + c", a="", b="", c="").expr)
    ('a', 'b')
    """
    factors = (
        arg
        for node in walk(expr)
        if isinstance(node, Map)
        for position, arg in enumerate(node.args)
        if absorbs_nan(node.op, position, arg.dtype.type(0))
    )
    return tuple(dict.fromkeys(read.name for arg in factors for read in accesses(arg)))
