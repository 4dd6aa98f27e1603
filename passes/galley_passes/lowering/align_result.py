"""Write a result that has an operand's pattern at that operand's positions.

The result shares the operand's levels, so no coordinate is written, no place waits for the entry
before it, and the loop may be vectorized. The kernel returns how many of the values are fills.

    before: for p in A[i]: j = A.coordinates[p]; C[i,j] = A.values[p] * x[j]
    after:  for p in A[i]: j = A.coordinates[p]; C[0,p] = A.values[p] * x[j]; fills += C[0,p] == 0
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before
from galley_passes.support.kernel import RESULT, Kernel, Variable
from galley_passes.support.scopes import scopes_around


def align_result(kernel: Kernel) -> None:
    leader = b.annotation(kernel.function, "pattern")
    if leader is None:
        return
    loops, fills = kernel.result.loops, Variable(kernel, 0)
    for user in kernel.users(RESULT):
        is_store = user.name == "memref.store"
        position = scopes_around(user)[loops[-1]].positions[leader]
        with before(user):
            place = [*[b.index(0)] * (len(loops) - 1), position]
            for number, coordinate in enumerate(place, 1 + is_store):
                user.operands[number] = coordinate
            if is_store:
                value = user.operands[0]
                is_fill = b.bit_xor(b.is_not_fill(value, kernel.fill(value.type)), 1)
                fills.set(b.add(fills.get(), b.to_index(is_fill)))
    with kernel.at_end():
        count = fills.get()
    kernel.set_return(count)
