"""What can be proved of an expression's sign. Terms of one sign cannot cancel."""

from __future__ import annotations

import math
from collections import Counter

from galley_mlir.ir.expr import Access, Aggregate, Expr, Map
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.logical.analysis.marks import SPLIT, is_wrapper
from galley_mlir.logical.analysis.values import Values
from galley_mlir.logical.rules.rename_apart import bound_by_number

_DEEPEST = 8
"""The most definitions in a row that are looked into, which bounds the recursion."""


def sign_of(expr: Expr, values: Values, depth: int = _DEEPEST) -> int:
    """1 if no value is negative, -1 if none is positive, and 0 if neither is known.

    It may scan inputs. NaN is left aside, since it is the result however a sum is arranged.
    """
    if expr.dtype.kind == "c":
        return 0
    match expr:
        case Access(name) if depth and (definition := values.definition_of(name)) is not None:
            return sign_of(definition, values, depth - 1)
        case Aggregate(op, _, body) if op == ADD and expr.dtype.kind == "f":
            return sign_of(body, values, depth)
        case Map(op, args) if is_wrapper(op) or op == SPLIT:
            return sign_of(args[0], values, depth)
        case Map(op, args) if op == ADD and expr.dtype.kind == "f":
            first = sign_of(args[0], values, depth)
            if first and all(sign_of(x, values, depth) == first for x in args):
                return first
        case Map(op, args) if op == MULTIPLY and expr.dtype.kind == "f":
            counts = Counter(map(bound_by_number, args))
            unpaired = [factor for factor, count in counts.items() if count % 2]
            return math.prod(sign_of(factor, values, depth) for factor in unpaired)
    found = values.bounds(expr)
    return 1 if found.low >= 0 else -1 if found.high <= 0 else 0
