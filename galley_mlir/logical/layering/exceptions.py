"""Finds the value that a background usually has, and the few places at which it may not.

The background of a Jaccard index is NaN only between two empty rows:

>>> from galley_mlir.ir.properties.bounds import Bounds
>>> from galley_mlir.logical.analysis.values import Values
>>> values = Values(lambda name: Bounds(0, 256, False), lambda name: None)
>>> background = example("y[i,j] = 0 / (d[i] + d[j])").expr
>>> print(usual := usual_value(background, values))
0.0
>>> op, masks = exceptions(background, usual, values)
>>> show(combine(op, masks))
~((d[i] >= 1e-25) & (d[i] <= 1e+25)) & ~((d[j] >= 1e-25) & (d[j] <= 1e+25))
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from galley_mlir.ir import operators as ops
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.logical.analysis.background import at_fills
from galley_mlir.logical.analysis.sharp_bounds import only_value, sharp_bounds
from galley_mlir.logical.analysis.terms import combine
from galley_mlir.logical.analysis.values import Values

_ORDINARY = {4: (1e-6, 1e6), 8: (1e-25, 1e25)}
"""By the bytes of a number: the sizes of which no product of a few overflows or vanishes."""

_MOST_OPERANDS = 4
"""The most operands whose signs are tried in every combination."""


def usual_value(background: Expr, values: Values) -> Scalar | None:
    """The background's value where its operands are positive and of an ordinary size, if one."""
    known: dict[Expr, Bounds] = {}
    for operand in _numbers(background):
        low, high, _ = values.bounds(operand)
        if low == high:  # all but its NaNs are one value
            known[operand] = Bounds(low, high, False)
        elif operand.indices or values.definition_of(operand.name) is not None:
            known[operand] = _ordinary(operand, 1 if high > 0 else -1)
    return _value(background, values, known)


def exceptions(
    background: Expr, usual: Scalar, values: Values
) -> tuple[Operator, list[Expr]] | None:
    """Masks of single operands, whose conjunction or disjunction holds at every unusual place."""
    operands = [x for x in _numbers(background) if x.indices]
    if len(operands) > _MOST_OPERANDS:
        return None

    def settles(group: Sequence[Access], signs: Mapping[Access, Sequence[int]]) -> bool:
        for choice in itertools.product(*(signs[x] for x in group)):
            known: dict[Expr, Bounds] = {
                x: _ordinary(x, sign) for x, sign in zip(group, choice, strict=True)
            }
            if _value(background, values, known) != usual:
                return False
        return True

    possible = _possible_signs(operands, values)
    for signs in (possible, dict.fromkeys(operands, (1,))):
        if alone := [x for x in operands if settles([x], signs)]:
            return ops.AND, [_is_odd(x, len(signs[x]) > 1) for x in alone]
        if settles(operands, signs):
            return ops.OR, [_is_odd(x, len(signs[x]) > 1) for x in operands]
    return None


def by_zeros(background: Expr, values: Values) -> tuple[Expr, list[Expr]] | None:
    """A background as constants that depend only on which operands are zero, if it is such.

    That holds where none of the masks that come with it does: each marks an operand's odd values.
    """
    operands = [x for x in _numbers(background) if x.indices]
    signs = _possible_signs(operands, values)

    def table(expr: Expr, done: int) -> Expr | None:
        if done == len(operands):
            return _constant(expr, signs, values)
        operand = operands[done]
        usual, zero = table(expr, done + 1), Literal(operand.dtype.type(0))
        if usual is None or values.bounds(operand).nonzero:
            return usual
        at_zero = table(at_fills(expr, {operand: zero}), done + 1)
        if at_zero is None or at_zero == usual:
            return at_zero
        return Map(ops.WHERE, (apply(ops.EQUAL, operand, zero), at_zero, usual), expr.dtype)

    if len(operands) > _MOST_OPERANDS or (constants := table(background, 0)) is None:
        return None
    masks = (
        apply(ops.AND, _is_odd(x, len(signs[x]) > 1), apply(ops.NOT_EQUAL, x, 0)) for x in operands
    )
    return constants, list(masks)


def _constant(expr: Expr, signs: Mapping[Access, Sequence[int]], values: Values) -> Literal | None:
    """The one value, or NaN, that an expression has for ordinary operands of these signs."""
    if isinstance(expr, Literal):
        return expr
    found = {
        _value(expr, values, {x: _ordinary(x, sign) for x, sign in zip(signs, choice, strict=True)})
        for choice in itertools.product(*signs.values())
    }
    return Literal(found.pop()) if len(found) == 1 and None not in found else None


def _possible_signs(operands: Sequence[Access], values: Values) -> dict[Access, tuple[int, ...]]:
    return {x: (1, -1) if values.bounds(x).low < 0 else (1,) for x in operands}


def _numbers(expr: Expr) -> list[Access]:
    return [x for x in dict.fromkeys(accesses(expr)) if x.dtype.kind in "iuf"]


def _value(expr: Expr, values: Values, known: dict[Expr, Bounds]) -> Scalar | None:
    return only_value(sharp_bounds(expr, values.bounds_of_name, known), expr.dtype)


def _ordinary(operand: Access, sign: int) -> Bounds:
    dtype = operand.dtype
    if dtype.kind == "f":
        low, high = (float(dtype.type(end)) for end in _ORDINARY[dtype.itemsize])
    else:
        low, high = 1, round(np.iinfo(dtype).max ** 0.45)
    return Bounds(low, high, False) if sign > 0 else Bounds(-high, -low, False)


def _is_odd(operand: Access, has_either_sign: bool) -> Expr:
    low, high, _ = _ordinary(operand, 1)
    size = apply(ops.OPERATORS["absolute"], operand) if has_either_sign else operand
    within = apply(ops.GREATER_EQUAL, size, low), apply(ops.LESS_EQUAL, size, high)
    return apply(ops.INVERT, combine(ops.AND, within))
