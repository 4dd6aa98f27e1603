"""Helpers to find, move and replace operations in any IR."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

from mlir import ir

from galley_passes.support import builder as b

before = ir.InsertionPoint
after = ir.InsertionPoint.after


def producer(value: b.Value, name: str | None = None) -> b.Operation | None:
    """The operation that gives the value. None for a block's argument, or if not of this name."""
    owner = value.owner
    if isinstance(owner, ir.Block) or name not in (None, owner.operation.name):
        return None
    return owner.operation


def children(block: b.Block, name: str | None = None) -> list[b.Operation]:
    """The operations of a block, or those of one name."""
    found = [op.operation for op in islice(block, len(block.operations))]
    return found if name is None else [op for op in found if op.name == name]


def terminator(block: b.Block) -> b.Operation:
    return block.operations[len(block.operations) - 1].operation


def nested(operation: b.Operation, *names: str) -> list[b.Operation]:
    """The operations of these names at any depth inside another, outer ones first."""
    return [op for name, op in named_operations(operation) if name in names]


def named_operations(operation: b.Operation) -> list[tuple[str, b.Operation]]:
    """Each operation at any depth inside another, after its name, outer ones first."""
    found: list[tuple[str, b.Operation]] = []
    advance = ir.WalkResult.ADVANCE

    def collect(op: b.Operation) -> ir.WalkResult:
        found.append((op.name, op))
        return advance

    operation.operation.walk(collect, ir.WalkOrder.PRE_ORDER)
    return found[1:]


def uses(value: b.Value) -> list[tuple[b.Operation, int]]:
    """Each user of the value with the operand's number, as they are before the IR changes."""
    return [(use.owner.operation, use.operand_number) for use in value.uses]


def set_terminator(block: b.Block, values: Sequence[b.Value]) -> None:
    """Make the block yield or return these values, which may be more or fewer than now."""
    old = terminator(block)
    with before(old):
        b.create(old.name, values)
    old.erase()


def replace(operation: b.Operation, *values: b.Value) -> None:
    """Erase an operation, and put these values in place of its results."""
    for result, value in zip(operation.results, values, strict=True):
        result.replace_all_uses_with(value)
    operation.erase()


def copy_operations(operations: list[b.Operation], twins: dict[b.Value, b.Value]) -> None:
    """Copy operations to the insertion point. `twins` maps old values to new ones, and grows."""
    for op in operations:
        twin = op.clone(ir.InsertionPoint.current).operation
        for position, operand in enumerate(op.operands):
            twin.operands[position] = twins.get(operand, operand)
        twins.update(zip(op.results, twin.results, strict=True))


def copy_loop(loop: b.Operation, start: b.Value, stop: b.Value, *initial: b.Value) -> list[b.Value]:
    """Copy an `scf.for` to the insertion point with other bounds, and initial values if any."""
    twin = loop.clone(ir.InsertionPoint.current).operation
    for number, value in enumerate((start, stop, loop.operands[2], *initial)):
        twin.operands[number] = value
    return list(twin.results)
