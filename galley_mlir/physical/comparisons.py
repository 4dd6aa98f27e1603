"""Recognises a comparison between indices, which can narrow a loop."""

from __future__ import annotations

from typing import NamedTuple

from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Index, IndexValue, Literal, Map
from galley_mlir.ir.operators import ADD, COMPARISONS, NOT_EQUAL, SUBTRACT

MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_NO_OVERFLOW = 2**61


class Comparison(NamedTuple):
    """`left <relation> right + offset`, where `right` may be missing."""

    left: Index
    relation: str
    right: Index | None
    offset: int


def index_comparison(expr: Expr) -> Comparison | None:
    if not isinstance(expr, Map) or expr.op not in COMPARISONS or expr.op == NOT_EQUAL:
        return None
    first, second = map(_shifted_index, expr.args)
    if first is None or second is None or first[0] == second[0]:
        return None
    relation = str(expr.op.symbol)
    if first[0] is None:
        first, second, relation = second, first, MIRRORED[relation]
    assert first[0] is not None
    return Comparison(first[0], relation, second[0], second[1] - first[1])


def _shifted_index(expr: Expr) -> tuple[Index | None, int] | None:
    if expr.dtype != INDEX_DTYPE:
        return None
    match expr:
        case IndexValue(index) if index.extent < _NO_OVERFLOW:
            return index, 0
        case Literal(value) if abs(int(value)) < _NO_OVERFLOW // 256:
            return None, int(value)
        case Map(op, (left, right)) if op in (ADD, SUBTRACT):
            first, second = _shifted_index(left), _shifted_index(right)
            if first is None or second is None:
                return None
            if second[0] is None:
                return first[0], first[1] + (second[1] if op == ADD else -second[1])
            if first[0] is None and op == ADD:
                return second[0], first[1] + second[1]
    return None
