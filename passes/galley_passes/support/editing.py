"""Helpers to find, move and replace operations in any IR."""

from __future__ import annotations

from collections.abc import Sequence

from mlir import ir

from galley_passes.support import builder as b

Use = tuple[b.Operation, int]
"""An operation, and the number of one of its operands."""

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


def uses(value: b.Value) -> list[Use]:
    """A snapshot of the value's uses, which stays as it is while the IR changes."""
    return [(use.owner.operation, use.operand_number) for use in value.uses]


def redirect(old_uses: list[Use], value: b.Value) -> None:
    """Make each of these uses read `value`."""
    for user, number in old_uses:
        user.operands[number] = value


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


def set_range(loop: b.Operation, start: b.Value, stop: b.Value, *initial: b.Value) -> list[b.Value]:
    """Give an `scf.for` other bounds, and other initial values if any. Returns its results."""
    for number, value in enumerate((start, stop, loop.operands[2], *initial)):
        loop.operands[number] = value
    return list(loop.results)


def copy_loop(loop: b.Operation, start: b.Value, stop: b.Value, *initial: b.Value) -> list[b.Value]:
    """Like `set_range`, but for a copy of the loop at the insertion point."""
    return set_range(loop.clone(ir.InsertionPoint.current).operation, start, stop, *initial)
