"""Where a query's body can differ from its fill, as a union of joins."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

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
        return Join(
            tuple(dict.fromkeys(self.tables + other.tables)),
            self.comparisons + other.comparisons,
            self.unions + other.unions,
        )

    @property
    def listed(self) -> frozenset[Index]:
        """The indices that take their values from rows, and need not run over their range."""
        in_unions = (branch.listed for union in self.unions for branch in union)
        return frozenset().union(*(access.free for access in self.tables), *in_unions)


Union: TypeAlias = tuple[Join, ...]
_EVERYWHERE = Join()
_NOWHERE = Join(unions=((),))


class Sparsity(NamedTuple):
    """The `points` outside which an expression equals `fill`: all of them, if it has no fill."""

    fill: Scalar | None
    points: Join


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
) -> Sparsity:
    match expr:
        case Literal(value):
            return Sparsity(value, _NOWHERE)
        case Access(name, indices) if indices:
            return Sparsity(tables[name].fill, Join((expr,)))
        case Map(op, args) if op in COMPARISONS and all(map(_is_position, args)):
            return Sparsity(BOOL.type(False), Join(comparisons=(expr,)))
        case Map(op, args):
            parts = [sparsity(arg, tables, bounds_of) for arg in args]
            return _map_sparsity(expr, parts, bounds_of)
    return Sparsity(None, _EVERYWHERE)


def _is_position(expr: Expr) -> bool:
    return isinstance(expr, IndexValue | Literal) and expr.dtype.kind == "i"


def _map_sparsity(
    expr: Map, parts: list[Sparsity], bounds_of: Callable[[Expr], Bounds]
) -> Sparsity:
    fills = [part.fill for part in parts]
    fill, drivers, annihilating = map_support(expr, fills, bounds_of)
    if fill is None:
        return Sparsity(None, _EVERYWHERE)
    by_position = expr.op == WHERE and not annihilating and parts[0].points.comparisons
    if by_position and fills[1] is not None and same_value(fills[1], fills[2]):
        # A comparison of indices holds at a great many points, and the branches at few.
        drivers = (1, 2)
    points = [parts[k].points for k in drivers]
    if annihilating or len(points) == 1:
        return Sparsity(fill, reduce(Join.__and__, points, _EVERYWHERE))
    branches = [branch for join in points for branch in _as_union(join)]
    return Sparsity(fill, Join(unions=(tuple(dict.fromkeys(branches)),)))


def _as_union(join: Join) -> Union:
    is_union = len(join.unions) == 1 and not join.tables and not join.comparisons
    return join.unions[0] if is_union else (join,)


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
