"""Moves slices, diagonals and `take` towards the inputs, so that only what is read is computed.

One row of a product, `(A @ B)[0]`, becomes `A[0] @ B`:

>>> import numpy as np
>>> from galley_mlir import lazy
>>> from galley_mlir.frontend.lazy.lowering import lower_to_inputs
>>> product = lazy(np.ones((2, 3))) @ np.ones((3, 4))
>>> print(lower_to_inputs([product])[0])
t0[i0,i1] = sum[j2](x0[i0,j2] * x1[j2,i1])
>>> print(lower_to_inputs([product[0]])[0])
t0 = Select(picks=(0, Stride(axis=0, start=0, step=1)), shape=(3,)) of x0
t1[i0] = sum[j2](t0[j2] * x1[j2,i0])

Re-indexing needs its source stored, which for an outer product may be impossible. But pushing
repeats a formula once for each part that is read, so a node that is read in many overlapping
parts, as in a stencil, is stored instead.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from galley_mlir.frontend.lazy.graph import Formula, Input, Node, Rearranged, loop_indices
from galley_mlir.frontend.selections import Along, as_picks, composed, is_whole, part_of
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Index, IndexValue, walk
from galley_mlir.ir.input import Query
from galley_mlir.ir.rearrangements import Action, Select, Stride, Take

_MOST_PARTS = 64
_MOST_REPEATED_DEPTH = 8
"""A formula is repeated for at most so many parts, and only if its `depth` is at most this."""
_ALWAYS_FITS = 2**22
"""A formula of more entries is repeated even if that is more work, since it may not fit."""


class NodePart(NamedTuple):
    """What is read of a node: all of it where `selection` is None. A `Take` has `positions`."""

    node: Node
    selection: Select | Take | None = None
    positions: tuple[Node, ...] = ()


class Recipe(NamedTuple):
    """How a part is made of `operands`. With no `step` it is the one operand itself.

    A query has no name yet, and reads operand k under the name "k".
    """

    step: Input | Action | Query | None
    operands: tuple[NodePart, ...]


def push_selections(roots: Sequence[Node]) -> dict[NodePart, Recipe]:
    """A recipe for each part that the roots need."""
    nodes = operands_first(roots, lambda node: node.operands)
    # A take is pushed with its positions, past nodes that come before them in this order.
    positions = [n.operands[1] for n in nodes if isinstance(getattr(n, "action", None), Take)]
    wanted = {node: {NodePart(node): None} for node in (*roots, *positions)}
    recipes: dict[NodePart, Recipe] = {}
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
    node, selection, positions = part
    match node, selection:
        case Input() as source, None:
            return Recipe(source, ())
        case Formula(indices=indices, expr=expr), None:
            return Recipe(Query("", indices, expr), tuple(map(NodePart, node.operands)))
        case Rearranged(action=Select() as inner), None | Select():
            both = composed(inner, selection) if isinstance(selection, Select) else inner
            return Recipe(None, (_selected(node.operands[0], both),))
        case Rearranged(action=Take() as take), None:
            return Recipe(None, (NodePart(node.operands[0], take, node.operands[1:]),))
        case Rearranged(action=action), None:
            return Recipe(action, tuple(map(NodePart, node.operands)))
        case Formula() as formula, Select() as select if pushes:
            return _pushed(formula, select, positions)
        case Formula() as formula, Take() as take if pushes and _can_take(formula, take):
            return _pushed(formula, take, positions)
    return Recipe(selection, tuple(map(NodePart, (node, *positions))))


def _selected(node: Node, part: Select) -> NodePart:
    # All slices that have no entries are written alike.
    picks = (x if isinstance(x, int) or part.shape[x.axis] else Stride(x.axis) for x in part.picks)
    select = Select(tuple(picks), part.shape)
    return NodePart(node, None if is_whole(select, node.shape) else select)


def _can_take(formula: Formula, take: Take) -> bool:
    """Whether the index is no value, and some operand has it and so will check the positions."""
    index = formula.indices[take.axis]
    return index in formula.expr.free and IndexValue(index) not in walk(formula.expr)


def _pushed(formula: Formula, selection: Select | Take, positions: tuple[Node, ...]) -> Recipe:
    """A part of a formula, as the same formula of parts of its operands."""
    if isinstance(selection, Select):
        indices = loop_indices(selection.shape)
        picks = dict(zip(formula.indices, as_picks(selection, indices), strict=True))
    else:
        taken = formula.indices[selection.axis]
        resized = Index(taken.name, selection.shape[selection.axis])
        indices = tuple(resized if index == taken else index for index in formula.indices)
        picks = {taken: Along(resized)}
    operands: list[NodePart] = []

    def name_part(access: Access, part: Select) -> str:
        node = formula.operands[int(access.name)]
        if isinstance(selection, Take) and taken in access.indices:
            take = Take(access.indices.index(taken), part.shape)
            operands.append(NodePart(node, take, positions))
        else:
            operands.append(_selected(node, part))
        return str(len(operands) - 1)

    expr = part_of(formula.expr, picks, name_part)
    return Recipe(Query("", indices, expr), tuple(operands))
