"""Turn each read of a probe into a `galley.scope` at the top of the loop body that it is in."""

from __future__ import annotations

import re

from mlir import ir

from galley_passes.lowering.insert_stand_ins import PROBE_USE
from galley_passes.support import builder as b
from galley_passes.support.description import annotate
from galley_passes.support.kernel import Kernel, after, nested, producer, slot_name
from galley_passes.support.scopes import SCOPE, enclosing_loop

_COORDINATES = re.compile(r"operand(\d+)\.coordinates\d+")


def mark_scopes(kernel: Kernel) -> None:
    for use in nested(kernel.function, PROBE_USE):
        use.erase()
    for loop in range(kernel.depth):
        for read in kernel.users(f"probe{loop}.values"):
            coordinate = read.operands[1]
            positions = _iterated_positions(enclosing_loop(read))
            source = producer(coordinate)
            defined_here = source is not None and source.block == read.block
            with after(source) if defined_here else ir.InsertionPoint.at_block_begin(read.block):
                marker = b.create(SCOPE, [coordinate, *positions.values()])
            annotate(marker, loop=loop, iterated=list(positions))
            read.erase()


def _iterated_positions(loop: b.Operation) -> dict[int, b.Value]:
    """A loop loads the coordinate of each level that it iterates, at that level's position."""
    positions = {}
    for op in loop.regions[-1].blocks[0]:
        if op.operation.name == "memref.load":
            found = _COORDINATES.fullmatch(slot_name(op.operands[0]) or "")
            if found:
                positions[int(found[1])] = op.operands[1]
    return positions
