"""Which operands a loop can follow without missing an entry of the result."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

from galley_mlir.ir.kernel import Apply, Node, Read

_MOST_COVERS = 12


class Cover(NamedTuple):
    """Operands whose fibers a loop follows. With `counts`, it visits every coordinate too."""

    operands: frozenset[int]
    length: float
    counts: bool


def covers(node: Node, extent: float, fiber: Callable[[int], float | None]) -> list[Cover]:
    """The covers of a loop, shortest first. One side of a join covers it, and a union needs all.

    `fiber` gives an operand's mean length along the loop, or None if it cannot lead.
    """
    counting = Cover(frozenset(), extent, True)
    if isinstance(node, Read):
        length = fiber(node.operand)
        return [counting if length is None else Cover(frozenset((node.operand,)), length, False)]
    if not isinstance(node, Apply) or not node.drivers:
        return [counting]
    sides = [covers(node.args[position], extent, fiber) for position in node.drivers]
    if node.required:
        found = list(itertools.chain(*sides))
    else:
        found = [_unite(choice, extent) for choice in itertools.product(*(x[:2] for x in sides))]
    ranked = sorted(dict.fromkeys(found), key=lambda cover: (cover.length, cover.counts))
    return ranked[:_MOST_COVERS]


def _unite(sides: tuple[Cover, ...], extent: float) -> Cover:
    return Cover(
        frozenset().union(*(side.operands for side in sides)),
        min(sum(side.length for side in sides), extent),
        any(side.counts for side in sides),
    )
