"""Moves slices, diagonals and `take` towards the inputs, so that only what is read is computed.

    (A @ B)[0]    becomes  A[0] @ B
    trace(A @ B)  becomes  sum[i,k](A[i,k] * B[k,i])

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
_ALWAYS_FITS = 2**22

Item = TypeVar("Item")


@dataclass(frozen=True)
class Gather:
    """A `Take` together with its vector of positions."""

    axis: int
    positions: Node
    shape: Shape


class Part(NamedTuple):
    """What is read of a node: all of it where `selection` is None."""

    node: Node
    selection: Select | Gather | None = None


class Recipe(NamedTuple):
    """How a part is made of `operands`. With no `step` it is the one operand itself."""

    step: Input | Action | tuple[tuple[Index, ...], Expr] | None
    operands: tuple[Part, ...]


Recipes: TypeAlias = dict[Part, Recipe]


def push_selections(roots: Sequence[Node]) -> Recipes:
    """A recipe for each part that the roots need."""
    nodes = operands_first(roots, lambda node: node.operands)
    # A gather is pushed with its positions, past nodes that come before them in this order.
    positions = [n.operands[1] for n in nodes if isinstance(getattr(n, "action", None), Take)]
    wanted = {node: {Part(node): None} for node in (*roots, *positions)}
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


def _is_worth_pushing(node: Node, parts: Collection[Part]) -> bool:
    if not isinstance(node, Formula):
        return False
    size = math.prod(node.shape)
    read = sum(math.prod(part.selection.shape) for part in parts if part.selection)
    if len(parts) == 1 and read <= size:
        return True
    may_repeat = 0 < node.depth <= _MOST_REPEATED_DEPTH and len(parts) <= _MOST_PARTS
    return may_repeat and (read < size or size > _ALWAYS_FITS)


def _recipe(part: Part, pushes: bool) -> Recipe:
    node, selection = part
    match node, selection:
        case Input() as source, None:
            return Recipe(source, ())
        case Formula(indices=indices, expr=expr), None:
            return Recipe((indices, expr), tuple(map(Part, node.operands)))
        case Rearranged(action=Select() as inner), None | Select():
            composed = _composed(inner, selection) if isinstance(selection, Select) else inner
            return Recipe(None, (_selected(node.operands[0], composed),))
        case Rearranged(action=Take(axis, shape)), None:
            return Recipe(None, (Part(node.operands[0], Gather(axis, node.operands[1], shape)),))
        case Rearranged(action=action), None:
            return Recipe(action, tuple(map(Part, node.operands)))
        case Formula() as formula, Select() as select if pushes:
            return _select_in(formula, select)
        case Formula() as formula, Gather() as gather if pushes and _can_gather(formula, gather):
            return _gather_in(formula, gather)
        case _, Gather(axis, positions, shape):
            return Recipe(Take(axis, shape), (Part(node), Part(positions)))
    assert isinstance(selection, Select)
    return Recipe(selection, (Part(node),))


def _selected(node: Node, select: Select) -> Part:
    return Part(node, None if is_whole(select, node.shape) else select)


def _composed(inner: Select, outer: Select) -> Select:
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
    indices = tuple(Index(f"i{axis}", extent) for axis, extent in enumerate(select.shape))
    picks = dict(zip(formula.indices, select.picks, strict=True))
    operands: list[Part] = []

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
    """Some operand must be gathered, which checks the positions, and no index be a value."""
    index = formula.indices[gather.axis]
    return index in formula.expr.free and IndexValue(index) not in walk(formula.expr)


def _gather_in(formula: Formula, gather: Gather) -> Recipe:
    old = formula.indices[gather.axis]
    new = Index(old.name, gather.shape[gather.axis])
    operands: list[Part] = []

    def renamed(indices: tuple[Index, ...]) -> tuple[Index, ...]:
        return tuple(new if index == old else index for index in indices)

    def substitute(expr: Expr) -> Expr:
        if not isinstance(expr, Access):
            return expr
        indices, own = renamed(expr.indices), None
        if old in expr.indices:
            shape = tuple(index.extent for index in indices)
            own = Gather(expr.indices.index(old), gather.positions, shape)
        operands.append(Part(formula.operands[int(expr.name)], own))
        return Access(str(len(operands) - 1), indices, expr.dtype)

    expr = rewrite(formula.expr, substitute)
    return Recipe((renamed(formula.indices), expr), tuple(operands))
