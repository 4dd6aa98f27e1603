"""The derivative of one operation, as statements that are linear in its operands' tangents.

The linear ones use only sums, `where`, casts, products with a tensor that is no tangent, running
sums, rearrangements and solves, all of which `cotangents` can transpose.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.solves import LEAST_SQUARES, SINGULAR_VALUES
from galley_mlir.gradients.flatten import EXTREMES, pin
from galley_mlir.gradients.slopes import complex_refusal, is_flat, simplified, slopes_of
from galley_mlir.gradients.supports import Supports
from galley_mlir.gradients.writer import ProgramWriter
from galley_mlir.ir.build import aggregate, apply, cast, literal
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Map, ordered_indices
from galley_mlir.ir.gradient_operators import TIMES
from galley_mlir.ir.input import Query, Rearrange, Solve
from galley_mlir.ir.operators import (
    ADD,
    AND,
    CAST,
    DIVIDE,
    EQUAL,
    MAXIMUM,
    MULTIPLY,
    NEGATIVE,
    OPERATORS,
    SUBTRACT,
    WHERE,
)
from galley_mlir.ir.rearrangements import Action, Concat
from galley_mlir.logical.analysis.terms import combine, is_map

Linear = Query | Rearrange | Solve


def times(tangent: Expr, factor: Expr) -> Expr:
    return simplified(Map(MULTIPLY, (tangent, cast(factor, tangent.dtype)), tangent.dtype))


def total(terms: Sequence[Expr | None]) -> Expr:
    return combine(ADD, filter(None, terms))


class Tangents:
    """Collects linear statements in `steps`, and writes what they need of the values at once."""

    def __init__(self, writer: ProgramWriter, known: Supports, names: dict[str, str]) -> None:
        self.writer, self.known, self.names = writer, known, names
        self.steps: list[Linear] = []

    def name_of(self, primal: str) -> str:
        if primal not in self.names:
            self.names[primal] = self.writer.fresh(f"tangent({primal})", like=primal)
        return self.names[primal]

    def of(self, leaf: Expr) -> Access | None:
        """The tangent of an operand, unless that does not vary."""
        if not isinstance(leaf, Access) or not self.known[leaf.name].varies:
            return None
        return replace(leaf, name=self.name_of(leaf.name))

    def linear(self, expr: Expr, indices: Sequence[Index] | None = None) -> Access:
        """Add a step on the way to a tangent."""
        own = ordered_indices(expr) if indices is None else tuple(indices)
        self.steps.append(step := Query(self.writer.fresh("(tangent)"), own, expr))
        self.writer.put(step.name, step)
        return Access(step.name, own, expr.dtype)

    def moved(self, action: Action, source: Access, *keys: str) -> str:
        name = self.writer.fresh("(tangent)")
        self.steps.append(step := Rearrange(name, action, (source.name, *keys), source.dtype))
        self.writer.put(name, step)
        return name

    def rearranged(self, statement: Rearrange) -> None:
        def source(name: str) -> str:
            if self.known[name].varies:
                return self.name_of(name)
            is_key = not isinstance(statement.action, Concat)
            return name if is_key else self.writer.filled("(zeros)", 0, name)

        sources = tuple(map(source, statement.sources))
        self.steps.append(replace(statement, name=self.name_of(statement.name), sources=sources))

    def pointwise(self, node: Map, result: Access) -> Expr:
        op, args, dtype = node.op, node.args, node.dtype
        tangents = [None if is_flat(op, k) else self.of(x) for k, x in enumerate(args)]
        if any(x.dtype.kind == "c" for x in tangents if x):
            raise complex_refusal()
        if op == WHERE:
            return Map(WHERE, (args[0], *(x or literal(0, dtype) for x in tangents[1:])), dtype)
        if op in (ADD, CAST):
            return cast(total(tangents), dtype)
        if op == TIMES:
            pairs = (tangents[0], args[1]), (args[0], tangents[1])
            return total([Map(TIMES, (x, y), dtype) for x, y in pairs if x and y])
        if op in EXTREMES and len(args) > 2:
            ties = [cast(apply(EQUAL, x, node), dtype) for x in args]
            slopes = [apply(DIVIDE, x, apply(MAXIMUM, total(ties), 1)) for x in ties]
        else:
            slopes = slopes_of(node, result)
        terms: list[Expr] = []
        for tangent, slope in zip(tangents, slopes, strict=True):
            if tangent and (op.expand or is_map(slope, WHERE)):  # it may have a branch not taken
                terms.append(Map(TIMES, (self.named(slope), cast(tangent, dtype)), dtype))
            elif tangent:
                terms.append(times(tangent, self.named(slope)))
        return total(terms)

    def named(self, expr: Expr) -> Expr:
        """A function of the values, which all the derivatives that need it can share."""
        return self.writer.define("(slope)", expr) if isinstance(expr, Map | Aggregate) else expr

    def aggregated(self, node: Aggregate, result: Access) -> Expr:
        op, indices, x = node.op, node.indices, node.body
        tangent = self.of(x)
        assert tangent is not None
        if op == ADD:
            return Aggregate(ADD, indices, tangent)
        if op == MULTIPLY:
            return Aggregate(ADD, indices, times(tangent, self._other_factors(node, result)))
        # An infinite extreme has no slope, so that unstored infinities need no visit.
        pin(x, self.writer, self.known)
        is_tied = apply(AND, apply(EQUAL, x, result), apply(OPERATORS["isfinite"], x))
        ties = self.named(cast(is_tied, x.dtype))
        count = self.named(aggregate(ADD, indices, ties))
        share = self.named(apply(DIVIDE, 1, apply(MAXIMUM, count, 1)))
        return times(self.linear(Aggregate(ADD, indices, times(tangent, ties))), share)

    def _other_factors(self, node: Aggregate, result: Access) -> Expr:
        """The product of all factors but each. Zeros stay in it, for the second derivative."""
        indices, x = node.indices, node.body
        is_zero = self.named(apply(EQUAL, x, 0))
        count = self.named(aggregate(ADD, indices, is_zero))
        rest = self.named(aggregate(MULTIPLY, indices, apply(WHERE, is_zero, 1, x)))
        zeros = self.named(aggregate(ADD, indices, apply(WHERE, is_zero, x, 0)))
        other = apply(WHERE, apply(EQUAL, count, 2), apply(SUBTRACT, zeros, x), 0)
        at_zero = apply(MULTIPLY, rest, apply(WHERE, apply(EQUAL, count, 1), 1, other))
        elsewhere = apply(DIVIDE, result, apply(WHERE, is_zero, 1, x))
        return self.named(apply(WHERE, is_zero, at_zero, elsewhere))

    def solved(self, statement: Solve) -> None:
        """`A x = b` gives `A dx = db - dA x`."""
        if statement.matrix.dtype.kind == "c":
            raise complex_refusal()
        if statement.method == SINGULAR_VALUES:
            raise ProgramError(
                "the singular values that lstsq gives have no derivative here; wrap them in "
                "stop_gradient, or differentiate the solution alone"
            )
        x = self.writer.read(statement.name, statement.indices)
        matrix = self.of(statement.matrix)
        terms = [self.of(statement.right), matrix and _less_product(matrix, x, statement.column)]
        whole = replace(statement, start=None)
        further: list[Expr] = []
        if matrix and statement.method == LEAST_SQUARES:
            more, shift = self._beyond_range(whole, matrix, x)
            terms, further = [*terms, more], [shift]
        tangent = self._solution(whole, total(terms))
        self.steps.append(Query(self.name_of(x.name), x.indices, total([tangent, *further])))

    def _beyond_range(self, system: Solve, tangent: Access, x: Access) -> tuple[Expr, Access]:
        """What a residual and a null space add: a term of the right side, and one of the result."""
        row, column, back = system.row, system.column, transposed(system)
        residual = self.named(total([system.right, _less_product(system.matrix, x, column)]))
        self.writer.add(dual := replace(back, name=self.writer.fresh("(solve)"), right=x))
        weights = self.writer.read(dual.name, dual.indices)
        shift = self.linear(Aggregate(ADD, (row,), times(tangent, weights)), system.indices)
        turned = self._solution(back, Aggregate(ADD, (row,), times(tangent, residual)))
        return total([turned, _less_product(shift, system.matrix, column)]), shift

    def _solution(self, system: Solve, right: Expr) -> Access:
        side = self.linear(right, transposed(system).indices)
        self.steps.append(step := replace(system, name=self.writer.fresh("(solve)"), right=side))
        self.writer.put(step.name, step)
        return self.writer.read(step.name, step.indices)


def transposed(system: Solve) -> Solve:
    """The system of the transposed matrix, which has yet to get its name and its right side."""
    indices = tuple(system.row if x == system.column else x for x in system.indices)
    return replace(system, indices=indices, row=system.column, column=system.row, start=None)


def _less_product(first: Expr, second: Expr, index: Index) -> Expr:
    return apply(NEGATIVE, Aggregate(ADD, (index,), times(first, second)))
