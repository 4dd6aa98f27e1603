"""What can be proved of an expression's values, from the bounds of the program's inputs."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeVar

from galley_mlir.ir.algebra import bounds, identity, is_exact
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.double_double import ADD_PAIRS, MULTIPLY_PAIRS
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, children
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, KEEP_FINITE, MULTIPLY
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype, hull
from galley_mlir.logical.analysis.canonical import bound_by_number
from galley_mlir.logical.analysis.marks import SPLIT, is_wrapper
from galley_mlir.logical.analysis.sharp_bounds import sharp_bounds
from galley_mlir.logical.analysis.terms import names_read, operands

Fact = TypeVar("Fact")

_EXACT_IN_FLOAT64 = 2**53
_KEEP_FINITE = frozenset([*KEEP_FINITE, ADD_PAIRS, MULTIPLY_PAIRS, SPLIT])

_DEEPEST = 8
"""The most definitions in a row that are looked into for a sign, which bounds the recursion."""


@dataclass
class Values:
    """Proves facts about values. An answer may scan inputs, and ties the plan to what was found."""

    bounds_of_input: Callable[[str], Bounds]
    definition_of: Callable[[str], Expr | None]
    """The expression behind a name, or None for an input."""
    interval: Callable[[Expr, Callable[[str], Bounds]], Bounds] = bounds
    """The interval arithmetic to use."""
    _bounds: dict[str, Bounds] = field(default_factory=dict)
    _infinite: dict[str, bool] = field(default_factory=dict)

    def bounds(self, expr: Expr) -> Bounds:
        return self.interval(expr, self.bounds_of_name)

    def sharply(self, expr: Expr) -> Bounds:
        """Bounds that follow conditions, and may scan more inputs."""
        return sharp_bounds(expr, self.bounds_of_name)

    def may_be_infinite(self, expr: Expr) -> bool:
        """Whether a value may be infinite, but for overflow, which any reordering may move."""
        if expr.dtype.kind not in "fc":
            return False
        match expr:
            case Access(name) if self.definition_of(name) is not None:
                return self._derive(name, self._infinite, self.may_be_infinite)
            case Map(op) | Aggregate(op) if op in _KEEP_FINITE or is_wrapper(op):
                return any(map(self.may_be_infinite, children(expr)))
        found = self.bounds(expr)
        return found.low == -math.inf or found.high == math.inf

    def sign(self, expr: Expr, depth: int = _DEEPEST) -> int:
        """1 if no value is negative, -1 if none is positive, and 0 if neither is known.

        NaN is left aside, since it is the result however a sum is arranged.
        """
        if expr.dtype.kind == "c":
            return 0
        match expr:
            case Access(name) if depth and (definition := self.definition_of(name)) is not None:
                return self.sign(definition, depth - 1)
            case Aggregate(op, _, body) if op == ADD and expr.dtype.kind == "f":
                return self.sign(body, depth)
            case Map(op, args) if is_wrapper(op) or op == SPLIT:
                return self.sign(args[0], depth)
            case Map(op, args) if op == ADD and expr.dtype.kind == "f":
                first = self.sign(args[0], depth)
                if first and all(self.sign(x, depth) == first for x in args):
                    return first
            case Map(op, args) if op == MULTIPLY and expr.dtype.kind == "f":
                counts = Counter(map(bound_by_number, args))
                unpaired = [factor for factor, count in counts.items() if count % 2]
                return math.prod(self.sign(factor, depth) for factor in unpaired)
        found = self.bounds(expr)
        return 1 if found.low >= 0 else -1 if found.high <= 0 else 0

    def is_finite(self, expr: Expr) -> bool:
        """Whether no value is infinite or NaN."""
        if expr.dtype.kind not in "fc" or self.bounds(expr).finite:
            return True
        return self.sharply(expr).finite

    def is_exact_integer(self, expr: Expr) -> bool:
        """Whether an integer node stays inside its dtype, and a float64 holds its arguments."""
        fits = [self.bounds(node) for node in (expr, *children(expr))]
        small = all(found.magnitude <= _EXACT_IN_FLOAT64 for found in fits)
        return small and fits[0] != bounds_of_dtype(expr.dtype)

    def keeps_order(self, product: Map, over: Operator) -> bool:
        """Whether no selection of the arguments, in any order, wraps around or gives NaN.

        An argument that is itself an `over` may be replaced by any of its operands.
        """
        neutral = identity(product.op, product.dtype)
        found = [reduce(hull, map(self.bounds, operands(over, arg))) for arg in product.args]
        if neutral is not None:
            found = [hull(arg, self.bounds(Literal(neutral))) for arg in found]
        stand_ins = tuple(Access(str(k), (), product.dtype) for k in range(len(found)))
        return is_exact(Map(product.op, stand_ins, product.dtype), lambda name: found[int(name)])

    def bounds_of_name(self, name: str) -> Bounds:
        if self.definition_of(name) is None:
            return self.bounds_of_input(name)
        return self._derive(name, self._bounds, self.bounds)

    def _derive(self, name: str, known: dict[str, Fact], ask: Callable[[Expr], Fact]) -> Fact:
        """Work through the definitions behind `name` from the first, so as not to recurse."""

        def reads(each: str) -> list[str]:
            definition = None if each in known else self.definition_of(each)
            return [] if definition is None else names_read(definition)

        for needed in operands_first([name], reads):
            definition = self.definition_of(needed)
            if needed not in known and definition is not None:
                known[needed] = ask(definition)
        return known[name]
