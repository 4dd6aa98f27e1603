"""Scopes: the body of each loop, in each case of a merge, with the coordinate that it is at."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import Kernel, after, nested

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
        return int(annotation(self.marker, "loop"))

    @property
    def coordinate(self) -> b.Value:
        return self.marker.operands[0]

    @property
    def positions(self) -> dict[int, b.Value]:
        """By operand number."""
        numbers = annotation(self.marker, "iterated")
        return dict(zip(numbers, list(self.marker.operands)[1:], strict=True))

    @property
    def block(self) -> b.Block:
        return self.marker.block

    @property
    def loop_operation(self) -> b.Operation:
        return enclosing_loop(self.marker)

    def at_start(self) -> ir.InsertionPoint:
        return after(self.marker)

    def at_end(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_terminator(self.block)


def enclosing_loop(operation: b.Operation) -> b.Operation:
    parent = operation.parent
    while parent.name not in LOOPS:
        parent = parent.parent
    return parent


def scopes(kernel: Kernel, loop: int | None = None) -> Iterator[Scope]:
    """Every scope, or those of one loop, with outer ones first."""
    found = map(Scope, nested(kernel.function, SCOPE))
    return (scope for scope in found if loop is None or scope.loop == loop)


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


def guard(start: b.Operation, condition: b.Value) -> b.Block:
    """Run what follows `start` in its block only under `condition`. Gives the guarded block."""
    rest = [op.operation for op in start.block]
    *rest, end = rest[rest.index(start.operation) + 1 :]
    passed_on = list(end.operands)
    incoming = _carried_values(end) if passed_on else []
    types = [value.type for value in passed_on]
    with ir.InsertionPoint(end):
        branch = b.create("scf.if", [condition], types, regions=2)
    guarded = b.fill_region(branch.regions[0], [], lambda: passed_on, "scf.yield")
    b.fill_region(branch.regions[1], [], lambda: incoming, "scf.yield")
    last = guarded.operations[0]
    for op in rest:
        op.move_before(last)
    for position, result in enumerate(branch.results):
        end.operands[position] = result
    return guarded


def _carried_values(inside: b.Operation) -> list[b.Value]:
    """The running aggregate as the loop's iteration began. It alone is not an index."""
    body = enclosing_loop(inside).regions[-1].blocks[0]
    return [value for value in body.arguments if value.type != b.index_type()]
