"""Which operands a loop can follow without missing an entry of the result."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from galley_mlir.ir.kernel import Apply, Node, Read

_MOST_COVERS = 12


class Cover(NamedTuple):
    """Operands whose fibers a loop follows. With `counts`, it visits every coordinate too."""

    operands: frozenset[int]
    length: float
    counts: bool


def covers(node: Node, extent: float, fibers: Mapping[int, float]) -> list[Cover]:
    """The covers of a loop, shortest first. One side of a join covers it, and a union needs all.

    `fibers` has the mean length along the loop of each operand that can lead it.
    """
    if isinstance(node, Read) and node.operand in fibers:
        return [Cover(frozenset((node.operand,)), fibers[node.operand], False)]
    if not isinstance(node, Apply) or not node.drivers:
        return [Cover(frozenset(), extent, True)]
    sides = [covers(node.args[position], extent, fibers) for position in node.drivers]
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
