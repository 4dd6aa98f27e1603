"""Makes a query's scalars arguments of its kernel, so that one plan serves many of their values.

Planning folds each scalar's value into the query. So the query is planned with a marker in place
of each *part*, a formula of scalars alone. If the marker comes out as a constant on which nothing
else rests, the plan holds for the part's whole `Span`. Any other part is planned for its value.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.algebra import annihilates
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Expr, IndexValue, Literal, Map, accesses, rewrite, walk
from galley_mlir.ir.kernel import ZERO, Apply, Constant, KernelForm, nodes
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.operators import COMPARISONS, DIVIDE, MAXIMUM, MINIMUM, MULTIPLY, WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.ir.queries.redo import CANCELLED, OR_ELSE
from galley_mlir.physical.rewrites.comparisons import sets_one_place
from galley_mlir.physical.rewrites.fold_constants import MOST_CHAINED
from galley_mlir.physical.rewrites.scalar_formula import Formula, factors_of, scalar_formula

_FIRST_MARKERS = {"f": 3183.0988, "c": 3183.0988, "i": 1_831_830_983, "u": 1_831_830_983}
"""By kind of dtype. The next part's marker is greater by one."""

_SMALL = 2**13
"""Visiting this many points takes about as long as a launch from Python."""

_BY_SIGN = (MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, *COMPARISONS)
"""With a zero, each of these gives the other argument, or what its sign alone decides."""


class Span(enum.Enum):
    """The values of a part for which a plan holds. Those of one sign are finite."""

    ANY = "any"
    NONZERO = "nonzero"
    POSITIVE = "positive"
    NEGATIVE = "negative"
    EXACT = "exact"


Spans: TypeAlias = tuple[Span, ...]


class ScalarPart(NamedTuple):
    """A formula of scalars alone, in one place of a query."""

    expr: Expr
    formula: Formula
    factors: tuple[str, ...]
    """See `factors_of`."""
    widest: Span
    """Its span where no operand is sparse."""


class ScalarArguments:
    """The parts of a query, from left to right."""

    def __init__(self, query: LogicalQuery) -> None:
        self._place = _place_set_by(query)
        self.query = query = _without_narrowing(query, self._place)
        self.parts: list[ScalarPart] = []
        is_plain = not any(
            isinstance(x, Map) and (_is_opaque(x.op) or len(x.args) > MOST_CHAINED)
            for x in walk(query.body)
        )

        def note(expr: Expr, widest: Span) -> Expr:
            widest = widest if is_plain else Span.EXACT
            self.parts.append(ScalarPart(expr, scalar_formula(expr), factors_of(expr), widest))
            return expr

        _map_parts(query.body, note, self._place)
        self.factors = {name for part in self.parts for name in part.factors}

    def evaluate(
        self, scalars: Mapping[str, Scalar], sparse_zeros: set[str], is_dense: bool
    ) -> tuple[list[Scalar], Spans]:
        """The parts' values, and the widest spans that a plan for them could have."""
        with np.errstate(all="ignore"):
            values = [part.formula(scalars) for part in self.parts]
        return values, tuple(
            _span(part, value, is_dense) if sparse_zeros.isdisjoint(part.factors) else Span.EXACT
            for part, value in zip(self.parts, values, strict=True)
        )

    def marked(self, spans: Spans) -> LogicalQuery:
        """The query with a marker in place of each part that is not exact.

        >>> query = example("y[i] = x[i] * (a / b) + c", a="", b="", c="").query
        >>> print(ScalarArguments(query).marked((Span.NEGATIVE, Span.EXACT)))
        y[i] = x[i] * -3183.0988 + c
        """
        markers = iter(self._markers(spans))
        body = _map_parts(self.query.body, lambda expr, _: next(markers) or expr)
        return replace(self.query, body=body)

    def places(self, spans: Spans, form: KernelForm, constants: Sequence[Scalar]) -> dict[int, int]:
        """For a plan of the marked query: which part each constant is, of those that may vary."""
        free = {
            arg.number
            for node in nodes(form.body)
            if isinstance(node, Apply) and _has_fixed_fill(node)
            for arg in node.args
            if isinstance(arg, Constant)
        }
        if self._place and isinstance(form.body, Apply) and form.body.op == WHERE:
            free.update(x.number for x in nodes(form.body.args[0]) if isinstance(x, Constant))
        found = list(map(Literal, constants))
        return {
            found.index(marker): part
            for part, marker in enumerate(self._markers(spans))
            if marker and found.count(marker) == 1 and found.index(marker) in free
        }

    def _markers(self, spans: Spans) -> list[Literal | None]:
        markers: list[Literal | None] = [None] * len(spans)
        for number, (part, span) in enumerate(zip(self.parts, spans, strict=True)):
            if span is not Span.EXACT:
                size = _FIRST_MARKERS[part.expr.dtype.kind] + number
                signed = -size if span is Span.NEGATIVE else size
                markers[number] = Literal(part.expr.dtype.type(signed))
        return markers


def _place_set_by(query: LogicalQuery) -> Expr | None:
    """The test of a query that sets one place. Any value of its scalar narrows the loop alike."""
    body = query.body
    return body.args[0] if isinstance(body, Map) and not query.op and sets_one_place(body) else None


def _without_narrowing(query: LogicalQuery, kept: Expr | None = None) -> LogicalQuery:
    """In a small query, compare an index with a scalar as floats, which narrows no loop.

    A loop that masks by its counter `t` then needs no plan for each `t`.

    >>> print(_without_narrowing(example("y[i] = x[i] * (i == int64(t))", t="").query))
    y[i] = x[i] * float64(float64(i) == float64(int64(t)))
    """

    def as_floats(node: Expr) -> Expr:
        if isinstance(node, Map) and node.op in COMPARISONS and node != kept:
            scalar, index = sorted(node.args, key=lambda arg: isinstance(arg, IndexValue))
            if isinstance(index, IndexValue) and not scalar.free and accesses(scalar):
                return replace(node, args=tuple(cast(x, np.dtype(float)) for x in node.args))
        return node

    space = math.prod(index.extent for index in query.indices + query.reduced)
    return replace(query, body=rewrite(query.body, as_floats)) if space <= _SMALL else query


def _span(part: ScalarPart, value: Scalar, is_dense: bool) -> Span:
    if part.widest is Span.EXACT or (is_dense and (value or part.widest is Span.ANY)):
        return part.widest
    if value.dtype.kind == "c" or not 0 < abs(float(value)) < math.inf:
        return Span.EXACT
    return Span.POSITIVE if value > 0 else Span.NEGATIVE


def _is_opaque(op: Operator) -> bool:
    """Whether it is a user's operator, whose annihilator may be any value."""
    return op.expand is not None and op not in (CANCELLED, OR_ELSE)


def _has_fixed_fill(node: Apply) -> bool:
    """Whether the node's fill is one of its constants, or else the same for all of one sign."""
    others = {arg.fill for arg in node.args if not isinstance(arg, Constant)}
    return node.fill is None or node.op == WHERE or (node.op in _BY_SIGN and others == {ZERO})


def _map_parts(expr: Expr, change: Callable[[Expr, Span], Expr], place: Expr | None = None) -> Expr:
    """Replace each part by `change` of it and of its widest span. See `_place_set_by`."""
    if not expr.free:
        return change(expr, Span.EXACT) if accesses(expr) else expr
    if not isinstance(expr, Map):
        return expr
    args = list(expr.args)
    leading = next(k for k, arg in enumerate(args) if arg.free)
    if leading > 1 and len(args) > max(expr.op.arity, 2):
        args[:leading] = [Map(expr.op, expr.args[:leading], expr.dtype)]
    changed = (
        change(x, Span.ANY if expr == place else _widest(expr, k, x))
        if not x.free and accesses(x)
        else _map_parts(x, change, place)
        for k, x in enumerate(args)
    )
    return Map(expr.op, tuple(changed), expr.dtype)


def _widest(parent: Map, position: int, part: Expr) -> Span:
    kind = part.dtype.kind
    if part.dtype.itemsize < 4:
        return Span.EXACT  # no room for a marker
    if kind in "iu" and any(map(_is_position, parent.args)):
        return Span.EXACT  # a bound on an index narrows a loop
    is_factor = annihilates(parent.op, min(position, 1), part.dtype.type(0), lambda: UNBOUNDED)
    return Span.NONZERO if is_factor else Span.ANY


def _is_position(expr: Expr) -> bool:
    if isinstance(expr, Map) and expr.dtype.kind in "iu":
        return any(map(_is_position, expr.args))
    return isinstance(expr, IndexValue)
