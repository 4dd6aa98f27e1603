"""Moves slices, diagonals and `take` towards the inputs, so that only what is read is computed.

One row of a product, `(A @ B)[0]`, becomes `A[0] @ B`:

>>> import numpy as np
>>> from galley_mlir import lazy
>>> from galley_mlir.frontend.lazy import lower
>>> product = lazy(np.ones((2, 3))) @ np.ones((3, 4))
>>> print(lower([product])[0])
t0[i0,i1] = sum[j2](x0[i0,j2] * x1[j2,i1])
>>> print(lower([product[0]])[0])
t0 = Select(picks=(0, Stride(axis=0, start=0, step=1)), shape=(3,)) of x0
t1[i0] = sum[j2](t0[j2] * x1[j2,i0])

Re-indexing needs its source stored, which for an outer product may be impossible. But pushing
repeats a formula once for each part that is read, so a node that is read in many overlapping
parts, as in a stencil, is stored instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

from galley_mlir.frontend.lazy.graph import Formula, Input, Node, Rearranged, Shape
from galley_mlir.frontend.lazy.indexing import is_whole
from galley_mlir.ir import build
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, rewrite, walk
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.rearrangements import Action, Select, Stride, Take

_MOST_PARTS = 64
_MOST_REPEATED_DEPTH = 8
"""A formula is repeated for at most so many parts, and only if its `depth` is at most this."""
_ALWAYS_FITS = 2**22
"""A formula of more entries is repeated even if that is more work, since it may not fit."""

Item = TypeVar("Item")


@dataclass(frozen=True)
class Gather:
    """A `Take` together with its vector of positions."""

    axis: int
    positions: Node
    shape: Shape


class NodePart(NamedTuple):
    """What is read of a node: all of it where `selection` is None."""

    node: Node
    selection: Select | Gather | None = None


class Recipe(NamedTuple):
    """How a part is made of `operands`. With no `step` it is the one operand itself."""

    step: Input | Action | tuple[tuple[Index, ...], Expr] | None
    operands: tuple[NodePart, ...]


Recipes: TypeAlias = dict[NodePart, Recipe]


def push_selections(roots: Sequence[Node]) -> Recipes:
    """A recipe for each part that the roots need."""
    nodes = operands_first(roots, lambda node: node.operands)
    # A gather is pushed with its positions, past nodes that come before them in this order.
    positions = [n.operands[1] for n in nodes if isinstance(getattr(n, "action", None), Take)]
    wanted = {node: {NodePart(node): None} for node in (*roots, *positions)}
    recipes: Recipes = {}
    for node in reversed(nodes):
        parts = wanted.pop(node, {})
        pushes = _is_worth_pushing(node, parts)
        pending = list(parts)
        while pending:
            part = pending.pop()
            recipes[part] = recipe = _recipe(part, pushes)
            for operand in recipe.operands:
                if operand.node is node:
                    pending.append(operand)
                else:
                    wanted.setdefault(operand.node, {})[operand] = None
    return recipes


def operands_first(roots: Iterable[Item], operands: Callable[[Item], Sequence[Item]]) -> list[Item]:
    """Everything that the roots reach, once each, after all its operands. Does not recurse."""
    order: list[Item] = []
    seen: set[Item] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        item, finished = stack.pop()
        if finished:
            order.append(item)
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            stack.extend((operand, False) for operand in reversed(operands(item)))
    return order


def _is_worth_pushing(node: Node, parts: Collection[NodePart]) -> bool:
    if not isinstance(node, Formula):
        return False
    size = math.prod(node.shape)
    read = sum(math.prod(part.selection.shape) for part in parts if part.selection)
    if len(parts) == 1 and read <= size:
        return True
    may_repeat = 0 < node.depth <= _MOST_REPEATED_DEPTH and len(parts) <= _MOST_PARTS
    return may_repeat and (read < size or size > _ALWAYS_FITS)


def _recipe(part: NodePart, pushes: bool) -> Recipe:
    node, selection = part
    match node, selection:
        case Input() as source, None:
            return Recipe(source, ())
        case Formula(indices=indices, expr=expr), None:
            return Recipe((indices, expr), tuple(map(NodePart, node.operands)))
        case Rearranged(action=Select() as inner), None | Select():
            composed = _composed(inner, selection) if isinstance(selection, Select) else inner
            return Recipe(None, (_selected(node.operands[0], composed),))
        case Rearranged(action=Take(axis, shape)), None:
            return Recipe(
                None, (NodePart(node.operands[0], Gather(axis, node.operands[1], shape)),)
            )
        case Rearranged(action=action), None:
            return Recipe(action, tuple(map(NodePart, node.operands)))
        case Formula() as formula, Select() as select if pushes:
            return _select_in(formula, select)
        case Formula() as formula, Gather() as gather if pushes and _can_gather(formula, gather):
            return _gather_in(formula, gather)
        case _, Gather(axis, positions, shape):
            return Recipe(Take(axis, shape), (NodePart(node), NodePart(positions)))
    assert isinstance(selection, Select)
    return Recipe(selection, (NodePart(node),))


def _selected(node: Node, select: Select) -> NodePart:
    return NodePart(node, None if is_whole(select, node.shape) else select)


def _composed(inner: Select, outer: Select) -> Select:
    """The one selection that does `inner` and then `outer`."""

    def through(pick: int | Stride) -> int | Stride:
        if isinstance(pick, int):
            return pick
        then = outer.picks[pick.axis]
        if isinstance(then, int):
            return pick.start + pick.step * then
        if outer.shape[then.axis] == 0:
            return Stride(then.axis)
        return Stride(then.axis, pick.start + pick.step * then.start, pick.step * then.step)

    return Select(tuple(map(through, inner.picks)), outer.shape)


def _select_in(formula: Formula, select: Select) -> Recipe:
    """A selection of a formula, as the same formula of selections of its operands."""
    indices = tuple(Index(f"i{axis}", extent) for axis, extent in enumerate(select.shape))
    picks = dict(zip(formula.indices, select.picks, strict=True))
    operands: list[NodePart] = []

    def substitute(expr: Expr) -> Expr:
        if isinstance(expr, IndexValue) and expr.index in picks:
            return _coordinate(picks[expr.index], indices)
        if not isinstance(expr, Access):
            return expr
        axes: dict[Index, int] = {}
        own: list[int | Stride] = []
        for old in expr.indices:
            pick = picks.get(old, Stride(0))
            if isinstance(pick, Stride):
                new = indices[pick.axis] if old in picks else old
                pick = pick._replace(axis=axes.setdefault(new, len(axes)))
            own.append(pick)
        narrowed = Select(tuple(own), tuple(index.extent for index in axes))
        operands.append(_selected(formula.operands[int(expr.name)], narrowed))
        return Access(str(len(operands) - 1), tuple(axes), expr.dtype)

    expr = rewrite(formula.expr, substitute)
    return Recipe((indices, expr), tuple(operands))


def _coordinate(pick: int | Stride, indices: tuple[Index, ...]) -> Expr:
    if isinstance(pick, int):
        return build.literal(pick, INDEX_DTYPE)
    value: Expr = IndexValue(indices[pick.axis])
    if pick.step != 1:
        value = build.apply(MULTIPLY, value, pick.step)
    return build.apply(ADD, value, pick.start) if pick.start else value


def _can_gather(formula: Formula, gather: Gather) -> bool:
    """Whether the index is no value, and some operand has it and so will check the positions."""
    index = formula.indices[gather.axis]
    return index in formula.expr.free and IndexValue(index) not in walk(formula.expr)


def _gather_in(formula: Formula, gather: Gather) -> Recipe:
    """A gather of a formula, as the same formula of gathers of its operands."""
    old = formula.indices[gather.axis]
    new = Index(old.name, gather.shape[gather.axis])
    operands: list[NodePart] = []

    def renamed(indices: tuple[Index, ...]) -> tuple[Index, ...]:
        return tuple(new if index == old else index for index in indices)

    def substitute(expr: Expr) -> Expr:
        if not isinstance(expr, Access):
            return expr
        indices, own = renamed(expr.indices), None
        if old in expr.indices:
            shape = tuple(index.extent for index in indices)
            own = Gather(expr.indices.index(old), gather.positions, shape)
        operands.append(NodePart(formula.operands[int(expr.name)], own))
        return Access(str(len(operands) - 1), indices, expr.dtype)

    expr = rewrite(formula.expr, substitute)
    return Recipe((renamed(formula.indices), expr), tuple(operands))
