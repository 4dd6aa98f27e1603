"""Where a query's body can differ from its fill, as a union of joins."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

from galley_mlir.backends.duckdb.tables import SqlTable
from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, Literal, Map, rewrite
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import BOOL, COMPARISONS, MULTIPLY, WHERE
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.support import map_support

_MOST_JOINS = 256
"""Multiplying out unions stops here. Visiting more points than needed changes no value."""


@dataclass(frozen=True)
class Join:
    """The points at which every table has a row, every comparison holds and every union does."""

    tables: tuple[Access, ...] = ()
    comparisons: tuple[Map, ...] = ()
    unions: tuple[Union, ...] = ()

    def __and__(self, other: Join) -> Join:
        tables = tuple(dict.fromkeys(self.tables + other.tables))
        return Join(tables, self.comparisons + other.comparisons, self.unions + other.unions)

    @property
    def listed(self) -> frozenset[Index]:
        """The indices that take their values from rows, and need not run over their range."""
        in_unions = (branch.listed for union in self.unions for branch in union)
        return frozenset().union(*(access.free for access in self.tables), *in_unions)


Union: TypeAlias = tuple[Join, ...]
_EVERYWHERE = Join()
_NOWHERE = Join(unions=((),))


def with_constants(body: Expr, value_of: Callable[[Access], Scalar | None]) -> Expr:
    """The body with the operands of known value put in, and operators on constants worked out."""

    def simplify(node: Expr) -> Expr:
        if isinstance(node, Access) and (value := value_of(node)) is not None:
            return Literal(value)
        if not isinstance(node, Map):
            return node
        values = [arg.value for arg in node.args if isinstance(arg, Literal)]
        if node.op == MULTIPLY and 0 in values:
            # The zero may be an unstored one, which annihilates NaN too.
            return Literal(node.dtype.type(0))
        if len(values) == len(node.args):
            return Literal(fold(node.op, values, node.dtype))
        if node.op == MULTIPLY and 1 in values:
            factors = tuple(x for x in node.args if not (isinstance(x, Literal) and x.value == 1))
            return factors[0] if len(factors) == 1 else Map(MULTIPLY, factors, node.dtype)
        return node

    return rewrite(body, simplify)


def sparsity(
    expr: Expr, tables: Mapping[str, SqlTable], bounds_of: Callable[[Expr], Bounds]
) -> tuple[Scalar | None, Join]:
    """The expression's fill, and the points outside which it holds that: all, if it has no fill."""
    if isinstance(expr, Literal):
        return expr.value, _NOWHERE
    if isinstance(expr, Access) and expr.indices:
        return tables[expr.name].fill, Join((expr,))
    if not isinstance(expr, Map):
        return None, _EVERYWHERE
    are_positions = (isinstance(x, IndexValue | Literal) and x.dtype.kind == "i" for x in expr.args)
    if expr.op in COMPARISONS and all(are_positions):
        return BOOL.type(False), Join(comparisons=(expr,))
    fills, joins = zip(*(sparsity(arg, tables, bounds_of) for arg in expr.args), strict=True)
    fill, drivers, annihilating = map_support(expr, fills, bounds_of)
    if fill is None:
        return None, _EVERYWHERE
    by_position = expr.op == WHERE and not annihilating and joins[0].comparisons
    if by_position and fills[1] is not None and same_value(fills[1], fills[2]):
        # A comparison of indices holds at a great many points, and the branches at few.
        drivers = (1, 2)
    points = [joins[k] for k in drivers]
    if annihilating or len(points) == 1:
        return fill, reduce(Join.__and__, points, _EVERYWHERE)
    branches: list[Join] = []
    for join in points:
        is_union = len(join.unions) == 1 and not join.tables and not join.comparisons
        branches += join.unions[0] if is_union else [join]
    return fill, Join(unions=(tuple(dict.fromkeys(branches)),))


def multiply_out(points: Join, budget: int = _MOST_JOINS) -> list[Join]:
    """Joins without unions that together hold the points, and perhaps others.

    A union is multiplied out only if it lists an index that the tables beside it do not. So
    `A[i,j] * (u[i] + v[j])` visits the rows of `A`, and looks `u` and `v` up.
    """
    if () in points.unions:
        return []
    plain = Join(points.tables, points.comparisons)
    known = plain.listed

    def gain(union: Union) -> tuple[int, int]:
        new = [len(branch.listed - known) for branch in union]
        return min(new), max(new)

    best = max(points.unions, key=gain, default=None)
    if best is None or budget == 0 or (points.tables and not any(gain(best))):
        return [plain]
    rest = Join(plain.tables, plain.comparisons, tuple(u for u in points.unions if u is not best))
    joins = (join for part in best for join in multiply_out(rest & part, budget // len(best)))
    return list(dict.fromkeys(joins))
