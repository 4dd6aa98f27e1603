"""Specialize a logical query to its operands' fills and its scalars' values.

Scalars and fills become numbered constants, and each operator gets its support. What is left has
no values in it, so that queries which differ only in those share a plan and a kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from galley_mlir.ir.algebra import annihilates, bounds, fold
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, Literal, Map
from galley_mlir.ir.kernel import (
    ZERO,
    Apply,
    Constant,
    Coordinate,
    Node,
    Read,
    required_nodes,
    varying_leaves,
)
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.operators import AND
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds
from galley_mlir.ir.support import NO_SUPPORT, Support, map_support
from galley_mlir.physical.rewrites.comparisons import (
    Comparison,
    bands,
    index_comparison,
    split_distance,
)


class Known(NamedTuple):
    """What specializing needs to know of a tensor."""

    fill: Scalar | None
    """A scalar's value, or None for a tensor that is to be treated as dense."""
    given_sparse: bool


class Use(NamedTuple):
    """An operand: one access, by the numbers of the indices of its dimensions."""

    name: str
    indices: tuple[int, ...]
    fill: int | None
    required: bool


class Constraint(NamedTuple):
    """The body is its fill unless `left <relation> right + offset`. `right` may be -1, for none."""

    left: int
    relation: str
    right: int
    offset: int
    negated_offset: int


@dataclass(frozen=True)
class Nest:
    """A query ready for loop ordering. `indices` has the result's first, then the reduced ones."""

    indices: tuple[Index, ...]
    rank: int
    op: Operator | None
    body: Node
    uses: tuple[Use, ...]
    constants: tuple[DType, ...]
    fill: int
    """The constant that holds the result's fill."""
    constraints: tuple[Constraint, ...]
    bands: tuple[tuple[int, int, int], ...] = ()
    """Two indices, the second maybe -1, and roughly how many values the one leaves the other."""


class Simplifier:
    """Folds scalars into a body, pairs up long sums and products, and finds each node's support."""

    def __init__(self, known: Mapping[str, Known], bounds_of: Callable[[str], Bounds]) -> None:
        self.known = known
        self.supports: dict[Expr, Support] = {}
        self._bounds_of = lambda expr: bounds(expr, bounds_of)

    def fill(self, expr: Expr) -> Scalar | None:
        match expr:
            case Literal(value):
                return value
            case Access(name):
                return self.known[name].fill
        return self.supports.get(expr, NO_SUPPORT).fill

    def simplify(self, expr: Expr) -> Expr:
        return self._simplify(expr)[0]

    def _simplify(self, expr: Expr) -> tuple[Expr, bool]:
        """Also tells whether a constant comes from a sparse tensor, so that its zero is strong."""
        if isinstance(expr, Access) and not expr.indices:
            return Literal(self.known[expr.name].fill), self.known[expr.name].given_sparse
        if not isinstance(expr, Map):
            return expr, False
        args = [self._simplify(arg) for arg in expr.args]
        while len(args) > max(expr.op.arity, 2):
            width = 1 if len(args) <= 16 else len(args) // 2
            pairs = [self._apply(expr, args[2 * k : 2 * k + 2]) for k in range(width)]
            args = [*pairs, *args[2 * width :]]
        return self._apply(expr, args)

    def _apply(self, expr: Map, args: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        node = Map(expr.op, tuple(arg for arg, _ in args), expr.dtype)
        for position, (arg, given_sparse) in enumerate(args):
            if (
                given_sparse
                and isinstance(arg, Literal)
                and absorbs_nan(node.op, position, arg.value)
            ):
                return Literal(node.dtype.type(0)), True
        fills = [self.fill(arg) for arg in node.args]
        if not node.free:
            return Literal(fold(node.op, fills, node.dtype)), any(
                given_sparse for _, given_sparse in args
            )
        if sides := split_distance(node):
            both = [self._apply(side, [(arg, False) for arg in side.args]) for side in sides]
            return self._apply(Map(AND, sides, node.dtype), both)
        if index_comparison(node):
            support = Support(np.False_, (), False)
        else:
            support = map_support(node, fills, self._bounds_of)
            if support.fill is not None and not support.drivers:
                return Literal(support.fill), False
        self.supports[node] = support
        return node, False


def absorbs_nan(op: Operator, position: int, value: Scalar) -> bool:
    """Whether the value is a floating-point zero that the operator lets annihilate anything."""
    is_zero = value.dtype.kind in "fc" and value == 0
    return bool(is_zero) and annihilates(op, position, value, lambda: UNBOUNDED)


def build_nest(
    query: LogicalQuery, simplifier: Simplifier, fill: Scalar, *, tuned: bool
) -> tuple[Nest, tuple[Scalar, ...]]:
    """The nest and its constants, for a query whose body the simplifier has made."""
    builder = _NestBuilder(query, simplifier)
    body = builder.node(query.body)
    if tuned:
        builder.present = {x.operand for x in required_nodes(body) if isinstance(x, Read)}
    body = builder.number_operands(body, required=True)
    required = set(required_nodes(body))
    reads = {node.operand for node in required if isinstance(node, Read)}
    uses = tuple(use._replace(required=n in reads) for n, use in enumerate(builder.uses))
    constraints = tuple(found for node, found in builder.constraints.items() if node in required)
    result_fill = builder.fill(fill)
    assert result_fill is not None
    dtypes = tuple(value.dtype for value in builder.constants)
    rank = len(query.indices)
    indices = builder.indices
    compared = bands(found for node, found in builder.comparisons.items() if node in required)
    widths = tuple(
        (indices.index(left), indices.index(right) if right else -1, 1 << (width - 1).bit_length())
        for (left, right), width in compared.items()
    )
    nest = Nest(indices, rank, query.op, body, uses, dtypes, result_fill, constraints, widths)
    return nest, tuple(builder.constants)


class _NestBuilder:
    def __init__(self, query: LogicalQuery, simplifier: Simplifier) -> None:
        self.simplifier = simplifier
        self.indices = query.indices + query.reduced
        self.constants: list[Scalar] = []
        self.constraints: dict[Node, Constraint] = {}
        self.comparisons: dict[Node, Comparison] = {}
        self.uses: list[Use] = []
        self.present: set[int] = set()
        """The accesses that have an entry wherever the loops reach the body."""
        self._reads: dict[Access, Read] = {}
        self._accesses: list[Access] = []
        self._shared: dict[int, int] = {}

    def constant(self, value: Scalar) -> int:
        self.constants.append(value)
        return len(self.constants) - 1

    def fill(self, value: Scalar | None) -> int | None:
        if value is None:
            return None
        return self.constant(value) if any(value.tobytes()) else ZERO

    def node(self, expr: Expr) -> Node:
        match expr:
            case Literal(value):
                return Constant(self.constant(value), expr.dtype)
            case IndexValue(index):
                return Coordinate(self.indices.index(index))
            case Access():
                if expr not in self._reads:
                    fill = self.fill(self.simplifier.fill(expr))
                    self._reads[expr] = Read(len(self._accesses), expr.dtype, fill)
                    self._accesses.append(expr)
                return self._reads[expr]
        assert isinstance(expr, Map)
        args = tuple(map(self.node, expr.args))
        value, drivers, annihilating = self.simplifier.supports[expr]
        node = Apply(expr.op, args, expr.dtype, self.fill(value), drivers, annihilating)
        leaf, *others = varying_leaves(node)
        if not others and isinstance(leaf, Read) and None not in (leaf.fill, node.fill):
            # A function of one operand is at its fill wherever that operand is.
            first = next(k for k, arg in enumerate(args) if not isinstance(arg, Constant))
            return replace(node, drivers=(first,), annihilating=False)
        if comparison := index_comparison(expr):
            self.comparisons[node] = comparison
            left, relation, right, offset = comparison
            offsets = (self.constant(INDEX_DTYPE.type(x)) for x in (offset, -offset))
            right_number = -1 if right is None else self.indices.index(right)
            self.constraints[node] = Constraint(
                self.indices.index(left), relation, right_number, *offsets
            )
        return node

    def number_operands(self, node: Node, *, required: bool) -> Node:
        """Give each merge its own operand, since upstream mishandles one that occurs twice.

        Reads that are dense, required or `present`, or within a function of one operand, share one.
        """
        leaves = varying_leaves(node)
        if len(leaves) == 1 and isinstance(read := leaves.pop(), Read):
            shares = required or read.fill is None or read.operand in self.present
            if not shares or read.operand not in self._shared:
                access = self._accesses[read.operand]
                indices = tuple(map(self.indices.index, access.indices))
                self.uses.append(Use(access.name, indices, read.fill, False))
            number = len(self.uses) - 1
            if shares:
                number = self._shared.setdefault(read.operand, number)
            return map_leaves(node, lambda _: replace(read, operand=number))
        if not isinstance(node, Apply):
            return node
        args = tuple(
            self.number_operands(arg, required=required and k in node.required)
            for k, arg in enumerate(node.args)
        )
        return replace(node, args=args)


def map_leaves(node: Node, change: Callable[[Read | Coordinate], Node]) -> Node:
    if isinstance(node, Apply):
        return replace(node, args=tuple(map_leaves(arg, change) for arg in node.args))
    return node if isinstance(node, Constant) else change(node)
