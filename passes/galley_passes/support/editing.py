"""Helpers to find, move and replace operations in any IR."""

from __future__ import annotations

from collections.abc import Sequence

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
    return [op.operation for op in block if name in (None, op.operation.name)]


def terminator(block: b.Block) -> b.Operation:
    return block.operations[len(block.operations) - 1].operation


def nested(operation: b.Operation, *names: str) -> list[b.Operation]:
    """The operations of these names at any depth inside another, outer ones first."""
    found: list[b.Operation] = []

    def collect(op: b.Operation) -> ir.WalkResult:
        if op.name in names:
            found.append(op)
        return ir.WalkResult.ADVANCE

    operation.operation.walk(collect, ir.WalkOrder.PRE_ORDER)
    return [op for op in found if op != operation.operation]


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
