"""Address dense operands and results as flat buffers, so that the caller passes bare pointers.

before: B[j, k]
after:  B[j * extent(k) + k]
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, replace, uses
from galley_passes.support.kernel import SLOT, Kernel


def flatten_buffers(kernel: Kernel) -> None:
    for slot in children(kernel.entry, SLOT):
        loops = b.annotation(slot, "loops")
        if loops is None or slot.result.type.rank == 1:
            continue
        flat = kernel.buffer(slot.attributes["slot"].value, slot.result.type.element_type)
        for user, at in uses(slot.result):
            operands, after = list(user.operands), at + 1 + len(loops)
            with before(user):
                operands[at:after] = [flat, kernel.linearize(loops, operands[at + 1 : after])]
                flattened = b.create(user.name, operands, [x.type for x in user.results])
            replace(user, *flattened.results)
        slot.erase()
