"""Lets one of several operands with the same levels lead, and reads the others at its positions.

Such *twins* are the rule in a gradient, where values, slopes and cotangents all have the pattern of
one graph. They then need no merge and no lookup. It holds where the body is at its fill wherever
they store nothing, so that the loops follow the leader anyway.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

from galley_mlir.ir.expr import Access
from galley_mlir.ir.kernel import AT_ENTRY, Apply, Node, Read, required_nodes


def lead_twins(
    body: Node, reads: Mapping[Access, Read], twins: Mapping[str, str]
) -> tuple[Node, dict[int, int]]:
    """The body in a form that requires each leader, and the number of each twin's leader."""
    groups: dict[object, list[Read]] = {}
    for access in sorted(reads, key=lambda x: twins.get(x.name) != x.name):
        if access.name in twins and reads[access].fill is not None:
            groups.setdefault((twins[access.name], access.indices), []).append(reads[access])
    leaders: dict[int, int] = {}
    for leader, *others in groups.values():
        if others and _is_fill_without(body, [leader, *others]):
            leaders |= {twin.operand: leader.operand for twin in others}
            if leader not in required_nodes(body):
                body = Apply(AT_ENTRY, (leader, body), body.dtype, body.fill, (0, 1), True)
    return body, leaders


def _is_fill_without(node: Node, absent: Collection[Read]) -> bool:
    """Whether the node holds its fill wherever all these operands do."""
    if not isinstance(node, Apply):
        return node in absent
    sides = [_is_fill_without(node.args[k], absent) for k in node.drivers]
    return node.fill is not None and bool(sides) and (any if node.annihilating else all)(sides)
