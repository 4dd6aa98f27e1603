"""Mark the top of each loop's body with a `galley.scope`, in place of the read of its tag.

Upstream may write several loops and cases for one index. Later passes find them by these marks.

    before: for p in fiber: j = coordinates[p]; ...; use(tag1[j])
    after:  for p in fiber: j = coordinates[p]; scope(loop=1, j, p); ...
"""

from __future__ import annotations

import re

from galley_passes.lowering.insert_stand_ins import TAG_USE
from galley_passes.support import builder as b
from galley_passes.support.editing import after, before, children, nested, producer
from galley_passes.support.kernel import Kernel, slot_name
from galley_passes.support.scopes import SCOPE, enclosing_loop

_COORDINATES = re.compile(r"operand(\d+)\.coordinates\d+")


def mark_scopes(kernel: Kernel) -> None:
    for use in nested(kernel.function, TAG_USE):
        use.erase()
    for loop in range(kernel.depth):
        for read in kernel.users(f"tag{loop}.values"):
            coordinate = read.operands[1]
            positions = _iterated_positions(enclosing_loop(read))
            source = producer(coordinate)
            defined_here = source is not None and source.block == read.block
            with after(source) if defined_here else before(read.block.operations[0]):
                marker = b.create(SCOPE, [coordinate, *positions.values()])
            b.annotate(marker, loop=loop, iterated=list(positions))
            read.erase()


def _iterated_positions(loop: b.Operation) -> dict[int, b.Value]:
    """The loop's position in each operand that it iterates, found by its loads of coordinates."""
    positions = {}
    for load in children(loop.regions[-1].blocks[0], "memref.load"):
        if found := _COORDINATES.fullmatch(slot_name(load.operands[0])):
            positions[int(found[1])] = load.operands[1]
    return positions
