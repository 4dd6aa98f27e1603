"""Address dense operands and results as flat buffers, whose sizes are the loops' extents."""

from __future__ import annotations

from galley_passes.lowering.entry_list import linearize
from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import SLOT, Kernel, before, replace


def flatten_buffers(kernel: Kernel) -> None:
    for slot in [op.operation for op in kernel.entry if op.operation.name == SLOT]:
        loops = annotation(slot, "loops")
        if loops is None or slot.result.type.rank == 1:
            continue
        flat = kernel.buffer(slot.attributes["slot"].value, slot.result.type.element_type)
        for user in [use.owner.operation for use in slot.result.uses]:
            operands = list(user.operands)
            at = operands.index(slot.result)
            after = at + 1 + len(loops)
            with before(user):
                operands[at:after] = [flat, linearize(kernel, loops, operands[at + 1 : after])]
                flattened = b.create(user.name, operands, [x.type for x in user.results])
            replace(user, *flattened.results)
        slot.erase()
