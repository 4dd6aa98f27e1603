"""Interval arithmetic that follows conditions, to show that a background is constant.

Unlike `algebra.bounds` it decides comparisons, and bounds each branch of a `where` by what the
condition says there. So it asks about more tensors, and is kept for where that may save much.

>>> from galley_mlir.ir.properties.bounds import UNBOUNDED
>>> for text in ("0 / d[i]", "where(d[i] > 0, 0 / d[i], 0)", "where(isnan(0 / d[i]), 0, 0 / d[i])"):
...     print(sharp_bounds(example(f"y[i] = {text}").expr, lambda name: UNBOUNDED))
Bounds(low=0.0, high=0.0, nan=True)
Bounds(low=0.0, high=0.0, nan=False)
Bounds(low=0.0, high=0.0, nan=False)
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from galley_mlir.ir import operators as ops
from galley_mlir.ir.algebra import bounds, fold, map_bounds
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, walk
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype, hull

Known: TypeAlias = Mapping[Expr, Bounds]
"""Bounds that are assumed of some sub-expressions."""

ISINF, ISFINITE = ops.OPERATORS["isinf"], ops.OPERATORS["isfinite"]
_FALSE, _TRUE, _EITHER = Bounds(0, 0, False), Bounds(1, 1, False), Bounds(0, 1, False)
_RELATIONS = {
    ops.LESS: operator.lt,
    ops.LESS_EQUAL: operator.le,
    ops.GREATER: operator.gt,
    ops.GREATER_EQUAL: operator.ge,
}
_MIRRORED = {
    ops.LESS: ops.GREATER,
    ops.LESS_EQUAL: ops.GREATER_EQUAL,
    ops.GREATER: ops.LESS,
    ops.GREATER_EQUAL: ops.LESS_EQUAL,
}
_NEGATED = {
    ops.LESS: ops.GREATER_EQUAL,
    ops.LESS_EQUAL: ops.GREATER,
    ops.GREATER: ops.LESS_EQUAL,
    ops.GREATER_EQUAL: ops.LESS,
    ops.EQUAL: ops.NOT_EQUAL,
    ops.NOT_EQUAL: ops.EQUAL,
}
_LARGEST_FORMULA = 200
"""The most nodes of a derived operator's formula that is looked into."""
_NAN_AT_CORNERS = (ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.OPERATORS["sqrt"], ops.OPERATORS["log"])
"""The monotone operators whose other corners still bound them where one gives NaN."""


def sharp_bounds(
    expr: Expr, bounds_of_tensor: Callable[[str], Bounds], known: Known | None = None
) -> Bounds:
    return _Intervals(bounds_of_tensor).of(expr, known or {})


def only_value(found: Bounds, dtype: DType) -> Scalar | None:
    """The one value that the bounds leave, if they do. A zero may have either sign."""
    is_known = found.low == found.high and not found.nan and (dtype.kind != "c" or not found.low)
    return dtype.type(found.low or 0) if is_known else None


class _Intervals:
    def __init__(self, bounds_of_tensor: Callable[[str], Bounds]) -> None:
        self._of_tensor = bounds_of_tensor
        self._nonzero: frozenset[Expr] = frozenset()
        """What a condition has shown to be neither zero nor NaN, which no interval may tell."""

    def of(self, expr: Expr, known: Known) -> Bounds:
        if expr in known:
            return known[expr]
        if isinstance(expr, Aggregate):
            body = self.of(expr.body, known)
            return bounds(
                Aggregate(expr.op, expr.indices, Access("", (), expr.dtype)), lambda _: body
            )
        if not isinstance(expr, Map):
            return bounds(expr, self._of_tensor)
        if expr.op == ops.WHERE:
            return self._of_choice(expr, known)
        return self._of_map(expr, known) or bounds_of_dtype(expr.dtype)

    def _of_choice(self, choice: Map, known: Known) -> Bounds:
        condition, outer = choice.args[0], self._nonzero
        low, high, _ = self.of(condition, known)
        branches = []
        for holds in dict.fromkeys((bool(high), bool(low))):
            assumed = dict(known)
            self._assume(condition, holds, assumed)
            branches.append(self.of(choice.args[1 if holds else 2], assumed))
            self._nonzero = outer
        return hull(branches[0], branches[-1])

    def _of_map(self, node: Map, known: Known) -> Bounds | None:
        op, source = node.op, node.args[0].dtype
        if op.expand is not None and len(node.args) == op.arity:
            formula = op.expand(*node.args)
            is_small = next(itertools.islice(walk(formula), _LARGEST_FORMULA, None), None) is None
            return self.of(formula, known) if is_small else None
        args = [self.of(arg, known) for arg in node.args]
        if source.kind == "c":
            return None
        values = [only_value(b, x.dtype) for b, x in zip(args, node.args, strict=True)]
        if all(value is not None for value in values):
            return bounds(Literal(fold(op, values, node.dtype)), self._of_tensor)
        if node.dtype == ops.BOOL:
            return _truth(op, args)
        is_zero = (args[0].low, args[0].high) == (0, 0)
        if is_zero and op in (ops.DIVIDE, ops.FLOOR_DIVIDE, ops.REMAINDER):
            is_safe = source.kind != "f" or args[1].nonzero or node.args[1] in self._nonzero
            return Bounds(0.0, 0.0, args[0].nan or not is_safe)
        if op == ops.POWER and is_zero and args[1].low > 0:
            return Bounds(0.0, 0.0, args[0].nan or args[1].nan)
        if op == ops.POWER and source.kind == "f" and (exponent := values[1]) is not None:
            return _of_power(args[0], exponent)
        if op.key in ("fmax", "fmin"):
            return _of_extreme_number(max if op.key == "fmax" else min, *args)
        if op in (ops.OPERATORS["sin"], ops.OPERATORS["cos"]):
            return Bounds(-1.0, 1.0, not args[0].finite)
        return map_bounds(node, args, drops_nan=op in _NAN_AT_CORNERS)

    def _assume(self, condition: Expr, holds: bool, known: dict[Expr, Bounds]) -> None:
        """Narrow `known` by what follows if the condition is true, or false."""
        if isinstance(condition, Map) and condition.args[0].dtype.kind != "c":
            op, args = condition.op, condition.args
            if op == ops.INVERT:
                self._assume(args[0], not holds, known)
            elif op == (ops.AND if holds else ops.OR):
                for arg in args:
                    self._assume(arg, holds, known)
            elif op == ops.CAST:
                self._assume_relation(args[0], ops.NOT_EQUAL, _FALSE, holds, known)
            elif op in ops.COMPARISONS:
                left, right = (self.of(arg, known) for arg in args)
                self._assume_relation(args[0], op, right, holds, known)
                self._assume_relation(args[1], _MIRRORED.get(op, op), left, holds, known)
            elif (op, holds) in ((ops.ISNAN, False), (ISINF, False), (ISFINITE, True)):
                low, high, nan = self.of(args[0], known)
                if op != ops.ISNAN and args[0].dtype.kind == "f":
                    largest = float(np.finfo(args[0].dtype).max)
                    low, high = (min(max(end, -largest), largest) for end in (low, high))
                known[args[0]] = Bounds(low, high, nan and op == ISINF)
        known[condition] = _TRUE if holds else _FALSE

    def _assume_relation(
        self, expr: Expr, op: Operator, other: Bounds, holds: bool, known: dict[Expr, Bounds]
    ) -> None:
        if isinstance(expr, Literal) or other.nan or expr.dtype.kind == "b":
            return
        low, high, nan = self.of(expr, known)
        nan = nan and holds == (op == ops.NOT_EQUAL)  # only `!=` is true of NaN
        op = op if holds else _NEGATED[op]
        if op in (ops.GREATER, ops.GREATER_EQUAL, ops.EQUAL):
            low = max(low, _next(other.low, 1, expr.dtype) if op == ops.GREATER else other.low)
        if op in (ops.LESS, ops.LESS_EQUAL, ops.EQUAL):
            high = min(high, _next(other.high, -1, expr.dtype) if op == ops.LESS else other.high)
        if op == ops.NOT_EQUAL and other.low == other.high:
            low = _next(low, 1, expr.dtype) if low == other.low else low
            high = _next(high, -1, expr.dtype) if high == other.low else high
            if other.low == 0 and not nan:
                self._nonzero |= {expr}
        if low <= high:
            known[expr] = Bounds(low, high, nan)


def _next(value: float, direction: int, dtype: DType) -> float:
    if dtype.kind != "f":
        return value + direction
    return float(np.nextafter(dtype.type(value), dtype.type(direction * math.inf)))


def _of_extreme_number(extreme: Callable[..., float], first: Bounds, second: Bounds) -> Bounds:
    found = Bounds(extreme(first.low, second.low), extreme(first.high, second.high), False)
    for one, other in ((first, second), (second, first)):
        found = hull(found, other._replace(nan=other.nan and one.nan)) if one.nan else found
    return found


def _of_power(base: Bounds, exponent: Scalar) -> Bounds | None:
    """A constant power is monotone on each side of zero."""
    is_whole = float(exponent).is_integer()
    if base.low < 0 and not (is_whole and exponent > 0):
        return None
    points = {base.low, base.high, min(max(0, base.low), base.high)}
    ends = [
        float(fold(ops.POWER, [exponent.dtype.type(x), exponent], exponent.dtype)) for x in points
    ]
    # The sign of a zero decides that of its odd negative powers.
    return (
        None
        if is_whole and exponent < 0 and not base.low
        else Bounds(min(ends), max(ends), base.nan)
    )


def _truth(op: Operator, args: list[Bounds]) -> Bounds:
    """Whether a test is always false, always true, or either."""
    first, last = args[0], args[-1]
    may_be_nan = first.nan or last.nan
    never = always = False
    if op in _RELATIONS:
        ends = [_RELATIONS[op](*x) for x in ((first.low, last.high), (first.high, last.low))]
        never, always = not any(ends), all(ends) and not may_be_nan
    elif op in (ops.EQUAL, ops.NOT_EQUAL, ops.CAST):
        last = _FALSE if op == ops.CAST else last
        never = first.high < last.low or first.low > last.high
        always = first.low == first.high == last.low == last.high and not may_be_nan
        never, always = (never, always) if op == ops.EQUAL else (always, never)
    elif op in (ops.AND, ops.OR):
        join = all if op == ops.AND else any
        never, always = not join(x.high for x in args), join(x.low for x in args)
    elif op == ops.INVERT:
        never, always = bool(first.low), not first.high
    elif op == ops.ISNAN:
        never = not may_be_nan
    elif op == ISINF:
        never = first._replace(nan=False).finite
    elif op == ISFINITE:
        always = first.finite
    return _FALSE if never else _TRUE if always else _EITHER
