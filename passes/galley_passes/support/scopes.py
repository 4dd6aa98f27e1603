"""Scopes: the body of each loop, in each case of a merge, with the coordinate that it is at."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import after, nested
from galley_passes.support.kernel import Kernel

SCOPE = "galley.scope"
LOOPS = ("scf.for", "scf.while")


@dataclass(frozen=True)
class Scope:
    """What follows a `galley.scope` operation in its block.

    The operation's operands are the coordinate, and the position of each level that is iterated.
    """

    marker: b.Operation

    @property
    def loop(self) -> int:
        return int(b.annotation(self.marker, "loop"))

    @property
    def coordinate(self) -> b.Value:
        return self.marker.operands[0]

    @property
    def positions(self) -> dict[int, b.Value]:
        """The position in the level that the loop iterates, by operand number."""
        numbers = b.annotation(self.marker, "iterated")
        return dict(zip(numbers, list(self.marker.operands)[1:], strict=True))

    @property
    def loop_operation(self) -> b.Operation:
        return enclosing_loop(self.marker)

    def coordinates(self, loops: Sequence[int]) -> list[b.Value]:
        """The coordinates of these loops, which are this scope's own or lie around it."""
        around = scopes_around(self.marker)
        return [around[loop].coordinate for loop in loops]

    def at_start(self) -> ir.InsertionPoint:
        return after(self.marker)

    def at_end(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_terminator(self.marker.block)


def enclosing_loop(operation: b.Operation) -> b.Operation:
    parent = operation.parent
    while parent.name not in LOOPS:
        parent = parent.parent
    return parent


def scopes(kernel: Kernel, loop: int | None = None) -> Iterator[Scope]:
    """Every scope, or those of one loop, with outer ones first."""
    found = map(Scope, nested(kernel.function, SCOPE))
    return (scope for scope in found if loop is None or scope.loop == loop)


def loops_of(kernel: Kernel, loop: int) -> dict[b.Operation, Scope]:
    """The `scf` loops that upstream wrote for one of the kernel's, each with one of its scopes."""
    return {scope.loop_operation: scope for scope in scopes(kernel, loop)}


def innermost_loops(kernel: Kernel, name: str | None = None) -> dict[b.Operation, Scope]:
    """`loops_of` the last loop, or only those that are an `scf.for`, or an `scf.while`."""
    found = loops_of(kernel, kernel.depth - 1)
    return {loop: scope for loop, scope in found.items() if name in (None, loop.name)}


def scopes_around(operation: b.Operation) -> list[Scope]:
    """The scopes that an operation lies in, so that item `k` belongs to loop `k`."""
    found: list[Scope] = []
    while operation.name != "func.func":
        for sibling in operation.block:
            if sibling.operation.name == SCOPE:
                found.append(Scope(sibling.operation))
            if sibling.operation == operation:
                break
        operation = operation.parent
    return sorted(found, key=lambda scope: scope.loop)
