"""Moves slices, diagonals and gathers towards the inputs, so that only what is read is computed.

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
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.frontend.lazy.graph import Formula, Input, Node, Rearranged, loop_indices
from galley_mlir.frontend.selections import as_gather, as_picks, composed, is_whole, part_of
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Expr,
    Index,
    IndexValue,
    Sweep,
    accesses,
    rewrite,
)
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import REMAINDER
from galley_mlir.ir.rearrangements import Action, Gather, Select, Stride
from galley_mlir.storage.sparse_inputs import read_coordinates

_MOST_PARTS = 64
_MOST_REPEATED_DEPTH = 8
"""A formula is repeated for at most so many parts, and only if its `depth` is at most this."""
_ALWAYS_FITS = 2**22
"""A formula of more entries is repeated even if that is more work, since it may not fit."""
_MOST_SELECTIONS = 4
"""So many selections in a row are pushed together."""


class Selection(NamedTuple):
    """A `Select`, or a `Gather` with its keys."""

    action: Select | Gather
    keys: tuple[Node, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.action.shape)


class NodePart(NamedTuple):
    """What is read of a node: the result of these selections, one after the other."""

    node: Node
    selections: tuple[Selection, ...] = ()

    def then(self, selection: Selection) -> NodePart:
        """A part of this part. Slices in a row become one."""
        action, earlier = selection.action, self.selections
        if isinstance(action, Gather):
            return NodePart(self.node, (*earlier, selection))
        if earlier and isinstance(last := earlier[-1].action, Select):
            action, earlier = composed(last, action), earlier[:-1]
        shape = action.shape
        # All slices that have no entries are written alike.
        picks = (x if isinstance(x, int) or shape[x.axis] else Stride(x.axis) for x in action.picks)
        action = Select(tuple(picks), shape)
        if is_whole(action, earlier[-1].action.shape if earlier else self.node.shape):
            return NodePart(self.node, earlier)
        return NodePart(self.node, (*earlier, Selection(action)))


class Recipe(NamedTuple):
    """How a part is made of `operands`. With no `step` it is the one operand itself.

    A query has no name yet, and reads operand k under the name "k".
    """

    step: Node | Action | Query | None
    operands: tuple[NodePart, ...]


def push_selections(roots: Sequence[Node]) -> dict[NodePart, Recipe]:
    """A recipe for each part that the roots need."""
    nodes = operands_first(roots, lambda node: node.operands)
    # A gather is pushed with its keys, past nodes that come before them in this order.
    gathers = (node for node in nodes if isinstance(getattr(node, "action", None), Gather))
    keys = [key for node in gathers for key in node.operands[1:]]
    wanted = {node: {NodePart(node): None} for node in (*roots, *keys)}
    recipes: dict[NodePart, Recipe] = {}
    ahead = set(nodes)
    for node in reversed(nodes):
        ahead.remove(node)
        parts = wanted.pop(node, {})
        pushes = _is_worth_pushing(node, parts)
        pending = list(parts)
        while pending:
            part = pending.pop()
            recipes[part] = recipe = _recipe(part, pushes and part.node is node)
            for operand in recipe.operands:
                if operand.node in ahead:
                    wanted.setdefault(operand.node, {})[operand] = None
                elif operand not in recipes:
                    pending.append(operand)
    return recipes


def _is_worth_pushing(node: Node, parts: Collection[NodePart]) -> bool:
    if not isinstance(node, Formula):
        return False
    size = math.prod(node.shape)
    read = sum(min((x.size for x in part.selections), default=0) for part in parts)
    if len(parts) == 1 and read <= size:
        return True
    may_repeat = 0 < node.depth <= _MOST_REPEATED_DEPTH and len(parts) <= _MOST_PARTS
    return may_repeat and (read < size or size > _ALWAYS_FITS)


def _recipe(part: NodePart, pushes: bool) -> Recipe:
    node, selections = part
    match node:
        case Rearranged(action=Select() | Gather() as action) if len(selections) < _MOST_SELECTIONS:
            source = NodePart(node.operands[0])
            for selection in (Selection(action, node.operands[1:]), *selections):
                source = source.then(selection)
            return Recipe(None, (source,))
        case Rearranged(action=action) if not selections:
            return Recipe(action, tuple(map(NodePart, node.operands)))
        case Formula(indices=indices, expr=expr) if not selections:
            return Recipe(Query("", indices, expr), tuple(map(NodePart, node.operands)))
        case _ if not selections:
            return Recipe(node, tuple(map(NodePart, node.operands)))
        case Formula(expr=Sweep() as sweep) if pushes and len(selections) == 1:
            return _pushed_across(node, node.indices.index(sweep.into), selections[0])
        case Formula() if pushes and not isinstance(node.expr, Sweep):
            if selections[-1].size == min(selection.size for selection in selections):
                return _pushed(node, selections)
    return _applied(selections[-1], NodePart(node, selections[:-1]))


def _applied(selection: Selection, source: NodePart) -> Recipe:
    return Recipe(selection.action, (source, *map(NodePart, selection.keys)))


def _pushed(formula: Formula, selections: Sequence[Selection]) -> Recipe:
    """A part of a formula, as the same formula of parts of its operands."""
    query, operands = Query("", formula.indices, formula.expr), [*map(NodePart, formula.operands)]
    checks: list[NodePart] = []
    for action, keys in selections:
        indices = loop_indices(action.shape)
        if isinstance(action, Select):
            expr = _sliced(query, action, operands)
        else:
            expr = _gathered(query, action, keys, operands)
            checks += _checks(query, action, keys)
        if isinstance(expr, Sweep):
            axis = _axes(action.picks[query.indices.index(expr.into)])[0]
            indices = (*indices[:axis], expr.into, *indices[axis + 1 :])
        query = Query("", indices, expr)
    used: dict[str, str] = {}

    def renumbered(x: Expr) -> Expr:
        return replace(x, name=used.setdefault(x.name, str(len(used)))) if type(x) is Access else x

    query = replace(query, expr=rewrite(query.expr, renumbered))
    return Recipe(query, (*(operands[int(name)] for name in used), *checks))


def _sliced(query: Query, select: Select, operands: list[NodePart]) -> Expr:
    """The query's expression under a `Select`. The parts that it reads are added to `operands`."""
    picks = dict(zip(query.indices, as_picks(select, loop_indices(select.shape)), strict=True))
    if isinstance(query.expr, Sweep):
        del picks[query.expr.into]

    def name_part(access: Access, part: Select) -> str:
        operands.append(operands[int(access.name)].then(Selection(part)))
        return str(len(operands) - 1)

    return part_of(query.expr, picks, name_part)


def _gathered(query: Query, gather: Gather, keys: Sequence[Node], operands: list[NodePart]) -> Expr:
    """The query's expression under a `Gather`. The parts that it reads are added to `operands`."""
    indices = loop_indices(gather.shape)
    along = {
        index: tuple(indices[axis] for axis in _axes(pick))
        for index, pick in zip(query.indices, gather.picks, strict=True)
    }
    if isinstance(query.expr, Sweep):
        del along[query.expr.into]
    key_of = dict(zip(_keyed(query, gather), keys, strict=True))

    def read(part: NodePart, at: tuple[Index, ...]) -> Access:
        operands.append(part)
        return Access(str(len(operands) - 1), at, part.node.dtype)

    def substitute(node: Expr) -> Expr:
        if isinstance(node, IndexValue) and node.index in along:
            if node.index not in key_of:
                return IndexValue(along[node.index][0])
            key = read(NodePart(key_of[node.index]), along[node.index])
            return apply(REMAINDER, cast(key, INDEX_DTYPE), node.index.extent or 1)
        if not isinstance(node, Access):
            return node
        groups = [along.get(index, (index,)) for index in node.indices]
        action, at = as_gather(groups, [index in key_of for index in node.indices])
        part = operands[int(node.name)]
        if own := tuple(key_of[index] for index in node.indices if index in key_of):
            part = part.then(Selection(action, own))
        return read(part, at)

    return rewrite(query.expr, substitute)


def _checks(query: Query, gather: Gather, keys: Sequence[Node]) -> list[NodePart]:
    """For each key that no operand is read through, a gather of nothing, which checks its range."""
    read = {index for access in accesses(query.expr) for index in access.indices}
    checks = []
    for index, key in zip(_keyed(query, gather), keys, strict=True):
        if index not in read:
            empty = read_coordinates((index.extent,), [np.empty(0, int)], np.empty(0, bool), "")
            action = Gather((tuple(range(len(key.shape))),), key.shape)
            source = Input(empty.shape, empty.dtype, (), empty)
            checks.append(NodePart(source, (Selection(action, (key,)),)))
    return checks


def _keyed(query: Query, gather: Gather) -> list[Index]:
    return [x for x, pick in zip(query.indices, gather.picks, strict=True) if type(pick) is tuple]


def _pushed_across(sweep: Formula, swept: int, selection: Selection) -> Recipe:
    """A part of a sweep. Whole fibers are selected first, and places in them afterwards."""
    action, keys = selection
    own, extent = action.picks[swept], sweep.shape[swept]
    others = [pick for d, pick in enumerate(action.picks) if d != swept]
    is_select = isinstance(action, Select)
    axes = sorted({axis for pick in others for axis in _axes(pick, is_select)})
    shape = (*(action.shape[axis] for axis in axes), extent)
    if math.prod(shape) >= math.prod(sweep.shape):
        return _applied(selection, NodePart(sweep))
    for axis in _axes(own, is_select):
        is_plain = type(own) is not tuple and own in (axis, Stride(axis))
        if is_plain and axis not in axes and action.shape[axis] == extent:
            return _pushed(sweep, [selection])
    picks = [_renumbered(pick, axes, is_select) for pick in others]
    picks.insert(swept, Stride(len(axes)) if is_select else len(axes))
    before = sum(type(pick) is tuple for pick in action.picks[:swept])
    after = before + (type(own) is tuple)
    fibers = Selection(type(action)(tuple(picks), shape), keys[:before] + keys[after:])
    rest: Any = (*(map(Stride, axes) if is_select else axes), own)
    places = type(action)(rest, action.shape)
    return _applied(Selection(places, keys[before:after]), NodePart(sweep, (fibers,)))


def _axes(pick: Any, in_select: bool = False) -> tuple[int, ...]:
    """The axes of the result that a pick varies with. In a `Select`, a number is a position."""
    if isinstance(pick, int):
        return () if in_select else (pick,)
    return (pick.axis,) if isinstance(pick, Stride) else pick


def _renumbered(pick: Any, axes: list[int], in_select: bool) -> Any:
    """The pick for a result that has only these axes."""
    if isinstance(pick, int):
        return pick if in_select else axes.index(pick)
    if isinstance(pick, Stride):
        return pick._replace(axis=axes.index(pick.axis))
    return tuple(map(axes.index, pick))
