"""Recognises a comparison between indices, which can narrow a loop."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, Literal, Map

MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_NO_OVERFLOW = 2**61
_SIGNS = {ops.ADD: (1, 1), ops.SUBTRACT: (1, -1), ops.NEGATIVE: (-1,)}
_RELATIONS = frozenset(ops.COMPARISONS) - {ops.NOT_EQUAL}


class Comparison(NamedTuple):
    """`left <relation> right + offset`, where `right` may be missing."""

    left: Index
    relation: str
    right: Index | None
    offset: int


def index_comparison(expr: Expr) -> Comparison | None:
    """The expression in normal form, if it compares an index with another or with a number."""
    if not isinstance(expr, Map) or expr.args[0].dtype != INDEX_DTYPE or expr.op not in _RELATIONS:
        return None
    difference = _linear(Map(ops.SUBTRACT, expr.args, expr.args[0].dtype))
    if difference is None or not difference[0]:
        return None
    (left, sign), *others = difference[0]
    if others and (others[0][0] == left or others[0][1] == sign):
        return None
    relation = str(expr.op.symbol) if sign > 0 else MIRRORED[str(expr.op.symbol)]
    return Comparison(left, relation, others[0][0] if others else None, -sign * difference[1])


def is_place_test(expr: Expr) -> bool:
    """Whether it is `index == scalar`, either way round."""
    if not isinstance(expr, Map) or expr.op != ops.EQUAL:
        return False
    scalar, index = sorted(expr.args, key=lambda arg: isinstance(arg, IndexValue))
    return isinstance(index, IndexValue) and not scalar.free and scalar.dtype == INDEX_DTYPE


def sets_one_place(body: Expr) -> bool:
    """Whether it is `where(index == scalar, new, old)`, and `old` a tensor with that index."""
    if not isinstance(body, Map) or body.op != ops.WHERE:
        return False
    test, _, old = body.args
    return is_place_test(test) and isinstance(old, Access) and test.free <= old.free


def split_distance(expr: Map) -> tuple[Map, Map] | None:
    """The two comparisons that `abs(i - j) <= w` makes: `i - j <= w` and `i - j >= -w`."""
    if expr.op not in _RELATIONS:
        return None
    for below, above in ((ops.LESS, ops.GREATER), (ops.LESS_EQUAL, ops.GREATER_EQUAL)):
        match expr.args if expr.op == below else expr.args[::-1] if expr.op == above else ():
            case (Map(op, (distance,)), Literal(width)) if op == ops.OPERATORS["absolute"]:
                upper = Map(below, (distance, Literal(width)), expr.dtype)
                if index_comparison(upper):
                    return upper, Map(above, (distance, Literal(-width)), expr.dtype)
    return None


def bands(comparisons: Iterable[Comparison]) -> dict[tuple[Index, Index | None], int]:
    """For indices that are compared from both sides, how many values one leaves the other."""
    lows: dict[tuple[Index, Index | None], int] = {}
    highs: dict[tuple[Index, Index | None], int] = {}
    for left, relation, right, offset in comparisons:
        if right is not None and right < left:
            left, relation, right, offset = right, MIRRORED[relation], left, -offset
        low, high = offset + (relation == ">"), offset - (relation == "<")
        if relation in (">", ">=", "=="):
            lows[left, right] = max(lows.get((left, right), low), low)
        if relation in ("<", "<=", "=="):
            highs[left, right] = min(highs.get((left, right), high), high)
    return {pair: max(highs[pair] - lows[pair] + 1, 1) for pair in lows if pair in highs}


def _linear(expr: Expr) -> tuple[list[tuple[Index, int]], int] | None:
    """The expression as at most two signed indices and a constant, if that cannot overflow."""
    if expr.dtype != INDEX_DTYPE:
        return None
    match expr:
        case IndexValue(index) if index.extent < _NO_OVERFLOW:
            return [(index, 1)], 0
        case Literal(value) if abs(int(value)) < _NO_OVERFLOW // 256:
            return [], int(value)
        case Map(op, args) if op in _SIGNS and len(args) <= 2:
            terms, constant = [], 0
            for sign, arg in zip(_SIGNS[op], args, strict=True):
                part = _linear(arg)
                if part is None:
                    return None
                terms += [(index, sign * own) for index, own in part[0]]
                constant += sign * part[1]
            return (terms, constant) if len(terms) <= 2 and abs(constant) < _NO_OVERFLOW else None
    return None
