"""The graph that NumPy-style code builds.

A `Node` is a tensor. A `View` presents one under another shape: transposes, new axes and
broadcasts change only the view, so they never reach the program. Nodes compare by identity and
nothing here recurses, so a graph may be as deep and as shared as a loop makes it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from galley_mlir.errors import TensorError
from galley_mlir.ir.expr import Access, Expr, Index, Literal, Sweep
from galley_mlir.ir.input import Solve
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.rearrangements import Action, Select, Stride
from galley_mlir.ir.verbs import Verb

Shape: TypeAlias = tuple[int, ...]

_STRUCTURAL = (0, 1, -1, math.inf, -math.inf)
"""The identities and annihilators, which the optimizer must see to use."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    shape: Shape
    dtype: DType
    operands: tuple[Node, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Input(Node):
    """An array that is read when the program runs: the caller's, or the `Storage` of an `eye`."""

    value: Any


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Node):
    """A tensor computed as `expr` over `indices`. An access to the name "k" reads operand k.

    `depth` counts the formulas of two or more dimensions on the longest path that ends here.
    """

    indices: tuple[Index, ...]
    expr: Expr
    depth: int


@dataclass(frozen=True, eq=False, repr=False)
class Rearranged(Node):
    """The operands' entries at new coordinates: a slice, reshape, concatenation or gather."""

    action: Action


@dataclass(frozen=True, eq=False, repr=False)
class Solved(Node):
    """The solution of a system. The statement has no name, and reads its operands in order."""

    statement: Solve


@dataclass(frozen=True, eq=False, repr=False)
class Independent(Node):
    """Its operand's value, as something to differentiate by."""


@dataclass(frozen=True, eq=False, repr=False)
class Differential(Node):
    """A `Derivative`. Its operands are the target, the two sides of so many `seeds`, and then the
    targets of the others with those seeds, which must all be written before any of them."""

    seeds: int
    reverse: bool


@dataclass(frozen=True, eq=False, repr=False)
class PassStart(Node):
    """A value that a loop carries, at the start of a pass. What depends on it is the body."""


class StateLayout(NamedTuple):
    """A loop's state as the user gave it, with the position of each value in its place."""

    structure: Any
    shapes: tuple[Shape, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Repetition(Node):
    """A loop, which only a `LoopResult` reads.

    Its operands are what it carries, three times over: before the loop, at the start of a pass, and
    at its end. The values of the `layout` come first, and last comes whether the loop goes on.
    """

    layout: StateLayout
    passes: int | None
    max_steps: int | None


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult(Node):
    """The value that its operand, a `Repetition`, carries at `position` when it ends."""

    position: int


@dataclass(frozen=True)
class Placeholder:
    """Stands for the array argument at `position` while `jit` traces."""

    position: int
    is_python_number: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class View:
    """A node as an array, whose dimensions may be permuted, added or broadcast.

    Dimension `d` is axis `axes[d]` of the node, or repeats the node where that is None. Every axis
    of the node occurs once, and a dimension of extent 1 is always a repeat. A `weak` view stands
    for a Python scalar, and takes the dtype of what it meets.
    """

    node: Node
    axes: tuple[int | None, ...]
    shape: Shape
    weak: bool = False

    @property
    def dtype(self) -> DType:
        return self.node.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def arranged(self, dimensions: Iterable[int | None]) -> View:
        """The view of these dimensions in this order, with one of extent 1 for each None."""
        chosen = list(dimensions)
        axes = tuple(None if d is None else self.axes[d] for d in chosen)
        return View(self.node, axes, tuple(1 if d is None else self.shape[d] for d in chosen))


class LazyBase:
    """The base class of the public `LazyArray`, by which the layers below it recognise one."""

    __slots__ = ("_view",)

    def __init__(self, view: View) -> None:
        if not isinstance(view, View):
            raise TensorError("Make a LazyArray with lazy().")
        self._view = view


def view_of(node: Node) -> View:
    """The node under its own shape."""
    shape = node.shape
    if 1 not in shape:
        return View(node, tuple(range(len(shape))), shape)
    axes = _numbered(extent != 1 for extent in shape)
    picks = tuple(0 if axis is None else Stride(axis) for axis in axes)
    return View(rearranged(Select(picks, tuple(n for n in shape if n != 1)), [node]), axes, shape)


def view_along(node: Node, dimensions: Sequence[int], shape: Shape) -> View:
    """The node's axes as these dimensions of `shape`. It is repeated along the others."""
    own = view_of(node)
    axes = dict(zip(dimensions, own.axes, strict=True))
    return View(own.node, tuple(map(axes.get, range(len(shape)))), shape)


def node_of(view: View) -> Node:
    """A node of exactly the view's shape."""
    if view.axes == tuple(range(view.ndim)):
        return view.node
    indices = loop_indices(view.shape)
    return formula(indices, access_to(0, view, indices), (view.node,))


def squeezed_node(view: View) -> Node:
    """The view as a node without its dimensions of extent 1, which a view adds for nothing."""
    return node_of(view.arranged(d for d, extent in enumerate(view.shape) if extent != 1))


def unsqueezed(node: Node, shape: Shape, weak: bool = False) -> View:
    """The inverse of `squeezed_node`."""
    view = view_along(node, [d for d, extent in enumerate(shape) if extent != 1], shape)
    return replace(view, weak=weak)


def rearranged(action: Action, sources: Sequence[Node]) -> Node:
    return Rearranged(action.shape, sources[0].dtype, tuple(sources), action)


def loop_indices(shape: Shape, reduced: Sequence[int] = ()) -> tuple[Index, ...]:
    """An index for each dimension. Reduced ones are named apart, so renaming captures none."""
    return tuple(Index(f"{'j' if d in reduced else 'i'}{d}", n) for d, n in enumerate(shape))


def define(
    indices: tuple[Index, ...], operands: Sequence[View], build: Callable[..., Expr]
) -> View:
    """Add a formula over `indices` to the graph, and return its view.

    `build` gets an access to each operand, aligned with the last indices as in broadcasting, and
    returns the expression. It may append further operands. A dimension whose index it binds comes
    back with extent 1, as with `keepdims`.
    """
    expr = build(*(access_to(k, operand, indices) for k, operand in enumerate(operands)))
    used = tuple(index for index in indices if index in expr.free)
    node = formula(used, expr, tuple(operand.node for operand in operands))
    shape = tuple(1 if index.name[0] == "j" else index.extent for index in indices)
    return View(node, _numbered(index in expr.free for index in indices), shape)


def sweep(
    verb: Verb,
    x: View,
    axis: int,
    *others: View | Scalar,
    length: int | None = None,
    dtype: DType | None = None,
) -> View:
    """Add a `Sweep` of `x` along `axis` to the graph, and return its view.

    Of its `others` arguments, a view has no dimensions and a NumPy scalar becomes a literal. The
    result has `length` places along the axis and this `dtype`, which by default are those of `x`.
    """
    # These two are named apart from all others, so that renaming those captures neither.
    index = Index("s", x.shape[axis])
    into = index if length is None or length == index.extent else Index("k", length)
    indices = tuple(index if d == axis else own for d, own in enumerate(loop_indices(x.shape)))
    views = [x, *(other for other in others if isinstance(other, View))]
    reads = (access_to(k, view, indices) for k, view in enumerate(views))
    args = [next(reads) if isinstance(arg, View) else Literal(arg) for arg in (x, *others)]
    expr = Sweep(verb, index, into, tuple(args), x.dtype if dtype is None else dtype)
    indices = (*indices[:axis], into, *indices[axis + 1 :])
    used = [d for d, index in enumerate(indices) if index in expr.free]
    node = formula(tuple(indices[d] for d in used), expr, tuple(view.node for view in views))
    return view_along(node, used, tuple(index.extent for index in indices))


def scalar_view(value: Scalar) -> View:
    """A scalar as an input, so that other values reuse the kernels, unless it shapes the plan."""
    if value in _STRUCTURAL:
        return constant(value)
    return View(Input((), value.dtype, (), value), (), ())


def constant(value: Scalar) -> View:
    return define((), [], lambda: Literal(value))


def formula(indices: tuple[Index, ...], expr: Expr, operands: tuple[Node, ...]) -> Formula:
    below = max((node.depth for node in operands if isinstance(node, Formula)), default=0)
    depth = below + 1 if len(indices) > 1 else 0
    shape = tuple(index.extent for index in indices)
    return Formula(shape, expr.dtype, operands, indices, expr, depth)


def access_to(position: int, view: View, indices: tuple[Index, ...]) -> Access:
    """A read of the view's node as this operand, aligned with the last of the indices."""
    by_axis = dict(zip(view.axes, indices[len(indices) - view.ndim :], strict=True))
    ordered = tuple(by_axis[axis] for axis in range(len(view.node.shape)))
    return Access(str(position), ordered, view.dtype)


def _numbered(flags: Iterable[bool]) -> tuple[int | None, ...]:
    """0, 1, 2 and so on where a flag is set, and None elsewhere."""
    numbers = itertools.count()
    return tuple(next(numbers) if flag else None for flag in flags)
