"""What can be proved of an expression's values, from the bounds of the program's inputs."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeAlias, TypeVar

from galley_mlir.ir.algebra import bounds, identity, is_exact
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.double_double import ADD_PAIRS, MULTIPLY_PAIRS
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, children
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.operators import ADD, KEEP_FINITE, MULTIPLY
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype, hull
from galley_mlir.ir.properties.facts import as_facts
from galley_mlir.logical.analysis.canonical import bound_by_number
from galley_mlir.logical.analysis.marks import SPLIT, is_wrapper
from galley_mlir.logical.analysis.sharp_bounds import only_value, sharp_bounds
from galley_mlir.logical.analysis.terms import names_read, operands

Answer = TypeVar("Answer")

_EXACT_IN_FLOAT64 = 2**53
_KEEP_FINITE = frozenset([*KEEP_FINITE, ADD_PAIRS, MULTIPLY_PAIRS, SPLIT])

_DEEPEST = 8
"""The most definitions in a row that are looked into for a sign, which bounds the recursion."""


BoundsOfName: TypeAlias = Callable[[str], Bounds]


class _UnderivedError(Exception):
    """The bounds of the definition that it names are needed first."""


class Values:
    """Proves things of values. An answer may scan inputs, and `facts` notes what it relies on.

    Args:
        bounds_of_input: Gives an input's bounds. As a rule it is a `Facts`.
        definition_of: Gives the expression behind a name, or None for an input.
        interval: The interval arithmetic to use.
    """

    def __init__(
        self,
        bounds_of_input: BoundsOfName,
        definition_of: Callable[[str], Expr | None],
        interval: Callable[[Expr, BoundsOfName], Bounds] = bounds,
    ) -> None:
        self.facts = as_facts(bounds_of_input)
        self.definition_of, self.interval = definition_of, interval
        self._source = bounds_of_input
        self._derived: dict[object, dict[str, tuple[Bounds, dict[str, None]]]] = {}
        """For each way to see the inputs: a definition's bounds, and the inputs that they read."""
        self._infinite: dict[str, bool] = {}

    def proves(self, question: Callable[[BoundsOfName], bool], *, is_rough: bool = False) -> bool:
        """`Facts.proves`, for a question that may read definitions too."""
        return self.facts.proves(
            lambda view: question(partial(self._of_name, view.lens, view)), is_rough=is_rough
        )

    def holds(self, expr: Expr, test: Callable[[Bounds], bool], *, is_rough: bool = False) -> bool:
        """Whether the expression's bounds pass a test that any narrower ones pass too."""
        return self.proves(lambda of: test(self.interval(expr, of)), is_rough=is_rough)

    def bounds(self, expr: Expr) -> Bounds:
        """Bounds that tie the plan to those of the inputs. Prefer `holds`, which asks less."""
        return self.interval(expr, self.bounds_of_name)

    def only_value(self, expr: Expr) -> Scalar | None:
        """The one value of an expression, if bounds that follow conditions leave only one."""
        if not self.proves(lambda of: only_value(sharp_bounds(expr, of), expr.dtype) is not None):
            return None
        return only_value(sharp_bounds(expr, self.measured), expr.dtype)

    def is_never_infinite(self, expr: Expr) -> bool:
        """Whether every value is finite or NaN, by bounds that follow conditions."""
        return self.proves(lambda of: sharp_bounds(expr, of)._replace(nan=False).finite)

    def may_be_infinite(self, expr: Expr) -> bool:
        """Whether a value may be infinite, but for overflow, which any reordering may move."""
        if expr.dtype.kind not in "fc":
            return False
        match expr:
            case Access(name) if self.definition_of(name) is not None:
                return self._derive(name, self._infinite, self.may_be_infinite)
            case Map(op) | Aggregate(op) if op in _KEEP_FINITE or is_wrapper(op):
                return any(map(self.may_be_infinite, children(expr)))
        return not self.holds(expr, lambda found: found._replace(nan=False).finite)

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
        if self.holds(expr, lambda found: found.low >= 0, is_rough=True):
            return 1
        return -self.holds(expr, lambda found: found.high <= 0, is_rough=True)

    def is_finite(self, expr: Expr) -> bool:
        """Whether no value is infinite or NaN."""
        return expr.dtype.kind not in "fc" or self.proves(
            lambda of: self.interval(expr, of).finite or sharp_bounds(expr, of).finite
        )

    def is_exact_integer(self, expr: Expr) -> bool:
        """Whether an integer node stays inside its dtype, and a float64 holds its arguments."""

        def question(of: BoundsOfName) -> bool:
            fits = [self.interval(node, of) for node in (expr, *children(expr))]
            small = all(found.magnitude <= _EXACT_IN_FLOAT64 for found in fits)
            return small and fits[0] != bounds_of_dtype(expr.dtype)

        return self.proves(question)

    def keeps_order(self, product: Map, over: Operator) -> bool:
        """Whether no selection of the arguments, in any order, wraps around or gives NaN.

        An argument that is itself an `over` may be replaced by any of its operands.
        """
        neutral = identity(product.op, product.dtype)
        extra = () if neutral is None else (Literal(neutral),)
        choices = [(*operands(over, arg), *extra) for arg in product.args]
        stand_ins = tuple(Access(str(k), (), product.dtype) for k in range(len(choices)))

        def question(of: BoundsOfName) -> bool:
            found = [reduce(hull, [self.interval(x, of) for x in each]) for each in choices]
            return is_exact(Map(product.op, stand_ins, product.dtype), lambda k: found[int(k)])

        return self.proves(question)

    def bounds_of_name(self, name: str) -> Bounds:
        return self._of_name("relied on", self._source, name)

    def measured(self, name: str) -> Bounds:
        """The same without tying the plan to them, for what cannot differ if its facts hold."""
        return self._of_name("measured", self.facts.measure, name)

    def _of_name(self, way: object, of_input: BoundsOfName, name: str) -> Bounds:
        """A name's bounds. Only the definitions that they need are derived, without recursion."""
        if self.definition_of(name) is None:
            return of_input(name)
        known, waiting = self._derived.setdefault(way, {}), [name]
        read: dict[str, None] = {}

        def of_operand(operand: str) -> Bounds:
            if self.definition_of(operand) is None:
                read[operand] = None
                return of_input(operand)
            if operand not in known:
                raise _UnderivedError(operand)
            read.update(known[operand][1])
            return known[operand][0]

        while name not in known:
            definition, read = self.definition_of(waiting[-1]), {}
            assert definition is not None
            try:
                known[waiting[-1]] = self.interval(definition, of_operand), read
                waiting.pop()
            except _UnderivedError as missing:
                waiting.append(missing.args[0])
        for operand in known[name][1]:
            of_input(operand)
        return known[name][0]

    def _derive(self, name: str, known: dict[str, Answer], ask: Callable[[Expr], Answer]) -> Answer:
        """Work through the definitions behind `name` from the first, so as not to recurse."""

        def reads(each: str) -> list[str]:
            definition = None if each in known else self.definition_of(each)
            return [] if definition is None else names_read(definition)

        for needed in operands_first([name], reads):
            definition = self.definition_of(needed)
            if needed not in known and definition is not None:
                known[needed] = ask(definition)
        return known[name]
