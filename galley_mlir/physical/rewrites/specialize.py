"""Turns a query into a loop nest with no values in it, ready for the choice of a loop order.

Scalars and fills become numbered constants, so that queries which differ only in those share a
plan and a kernel.

>>> from tests.physical.examples import rewritten
>>> rewritten(specialize, "y[i] = sum[j](A[i,j] * x[j] * a)", A="sparse", a=2.5)
sum[j](A[i,j] * x[j] * c0), c0 = 2.5
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from galley_mlir.ir import kernel
from galley_mlir.ir.algebra import annihilates
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Literal, Map
from galley_mlir.ir.kernel import ZERO, Apply, Constant, Coordinate, Node, Read, SweepForm
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_expr
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.physical.rewrites.comparisons import (
    Comparison,
    bands,
    index_comparison,
    is_place_test,
)
from galley_mlir.physical.rewrites.context import RewriteContext
from galley_mlir.physical.rewrites.lead_twins import lead_twins


class Use(NamedTuple):
    """One read of a tensor. `indices` and `fill` are positions in the nest's lists."""

    name: str
    indices: tuple[int, ...]
    fill: int | None
    required: bool
    """Whether the body is its fill wherever this operand is."""
    leader: int | None = None
    """The use that has the same levels, and at whose positions this one is read."""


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
    sweep: SweepForm | None = None
    base: int | None = None
    """The use that the result starts as: see `update_base`."""


class Specialized(NamedTuple):
    """A nest, and the values of its constants."""

    nest: Nest
    constants: tuple[Scalar, ...]

    def __str__(self) -> str:
        nest = self.nest

        def named(node: Node) -> Expr:
            if isinstance(node, Apply):
                return Map(node.op, tuple(map(named, node.args)), node.dtype)
            if isinstance(node, Read):
                use = nest.uses[node.operand]
                return Access(use.name, tuple(nest.indices[k] for k in use.indices), node.dtype)
            if isinstance(node, Constant):
                return Access(f"c{node.number}", (), node.dtype)
            return IndexValue(nest.indices[node.loop])

        body = named(nest.body)
        expr = Aggregate(nest.op, nest.indices[nest.rank :], body) if nest.op else body
        values = (f"c{number} = {value}" for number, value in enumerate(self.constants))
        start = [] if nest.base is None else [f"starting from {nest.uses[nest.base].name}"]
        return ", ".join([format_expr(expr), *values, *start])


def absorbs_nan(op: Operator, position: int, value: Scalar) -> bool:
    """Whether the value is a floating-point zero that the operator lets annihilate anything."""
    is_zero = value.dtype.kind in "fc" and value == 0
    return bool(is_zero) and annihilates(op, position, value, lambda: UNBOUNDED)


def specialize(query: LogicalQuery, context: RewriteContext) -> Specialized:
    builder = _NestBuilder(query, context)
    body = builder.node(query.body)
    body, leaders = lead_twins(body, builder.reads, context.twins)
    if context.tuned:
        builder.present = {x.operand for x in kernel.required_nodes(body) if isinstance(x, Read)}
        builder.present.update(leaders)
    body = builder.number_operands(body, required=True)
    required = set(kernel.required_nodes(body))
    reads = {node.operand for node in required if isinstance(node, Read)}
    follows = {builder.shared[twin]: builder.shared[leader] for twin, leader in leaders.items()}
    uses = tuple(
        use._replace(required=n in reads or n in follows, leader=follows.get(n))
        for n, use in enumerate(builder.uses)
    )
    compared = [found for node, found in builder.comparisons.items() if node in required]
    constraints = tuple(constraint for _, constraint in compared)
    fills = context.identity, context.fill(query.body), query.dtype.type(0)
    fill = builder.fill(next(value for value in fills if value is not None))
    assert fill is not None
    widths = tuple(
        (builder.position(left), builder.position(right), 1 << (width - 1).bit_length())
        for (left, right), width in bands(comparison for comparison, _ in compared).items()
    )
    dtypes, rank = tuple(value.dtype for value in builder.constants), len(query.indices)
    nest = Nest(builder.indices, rank, query.op, body, uses, dtypes, fill, constraints, widths)
    return Specialized(nest, tuple(builder.constants))


class _NestBuilder:
    def __init__(self, query: LogicalQuery, context: RewriteContext) -> None:
        self.context = context
        self.indices = query.indices + query.reduced
        self.constants: list[Scalar] = []
        self.comparisons: dict[Node, tuple[Comparison, Constraint]] = {}
        self.uses: list[Use] = []
        self.present: set[int] = set()
        """The accesses that have an entry wherever the loops reach the body."""
        self.reads: dict[Access, Read] = {}
        self.shared: dict[int, int] = {}

    def position(self, index: Index | None) -> int:
        return -1 if index is None else self.indices.index(index)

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
                return Coordinate(self.position(index))
            case Access():
                if expr not in self.reads:
                    fill = self.fill(self.context.fill(expr))
                    self.reads[expr] = Read(len(self.reads), expr.dtype, fill)
                return self.reads[expr]
        assert isinstance(expr, Map)
        args = tuple(map(self.node, expr.args))
        value, drivers, annihilating = self.context.supports[expr]
        node = Apply(expr.op, args, expr.dtype, self.fill(value), drivers, annihilating)
        leaf, *others = kernel.varying_leaves(node)
        if not others and isinstance(leaf, Read) and None not in (leaf.fill, node.fill):
            # A function of one operand is at its fill wherever that operand is.
            first = next(k for k, arg in enumerate(args) if not isinstance(arg, Constant))
            return replace(node, drivers=(first,), annihilating=False)
        if comparison := index_comparison(expr):
            left, relation, right, offset = comparison
            if is_place_test(expr):  # one constant for the test and the bound, so that it may vary
                offsets = [arg.number for arg in args if isinstance(arg, Constant)] * 2
            else:
                offsets = [self.constant(expr.args[0].dtype.type(x)) for x in (offset, -offset)]
            constraint = Constraint(self.position(left), relation, self.position(right), *offsets)
            self.comparisons[node] = comparison, constraint
        return node

    def number_operands(self, node: Node, *, required: bool) -> Node:
        """Give each merge its own operand, since MLIR mishandles one that occurs twice.

        Reads that are dense, required or `present`, or within a function of one operand, share one.
        """
        leaves = kernel.varying_leaves(node)
        if len(leaves) == 1 and isinstance(read := leaves.pop(), Read):
            shares = required or read.fill is None or read.operand in self.present
            if not shares or read.operand not in self.shared:
                access = list(self.reads)[read.operand]
                indices = tuple(map(self.position, access.indices))
                self.uses.append(Use(access.name, indices, read.fill, False))
            number = len(self.uses) - 1
            if shares:
                number = self.shared.setdefault(read.operand, number)
            return map_leaves(node, lambda _: replace(read, operand=number))
        if not isinstance(node, Apply):
            return node
        args = tuple(
            self.number_operands(arg, required=required and k in node.required)
            for k, arg in enumerate(node.args)
        )
        return replace(node, args=args)


def map_leaves(node: Node, change: Callable[[Read | Coordinate], Node]) -> Node:
    """The node with each read and coordinate in it replaced by `change` of it."""
    if isinstance(node, Apply):
        return replace(node, args=tuple(map_leaves(arg, change) for arg in node.args))
    return node if isinstance(node, Constant) else change(node)
