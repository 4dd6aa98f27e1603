"""Read no positions for a level in which each parent has one child, as in a fact table.

There `positions[p]` is `p`, so each loop over the level runs once, and LLVM removes it.

    before: for q in range(positions[p], positions[p + 1])
    after:  for q in range(p, p + 1)
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, replace, uses
from galley_passes.support.kernel import Kernel


def skip_singleton_positions(kernel: Kernel) -> None:
    for number, operand in enumerate(kernel.operands):
        for level, kind in enumerate(operand.levels):
            if kind == "singleton":
                for load in kernel.users(f"operand{number}.positions{level}"):
                    _replace_with_index(load)


def _replace_with_index(load: b.Operation) -> None:
    position = load.operands[1]
    # Skipping the casts back to `index` lets LLVM see that the stop is the start plus one.
    pending = uses(load.result)
    while pending:
        user, _ = pending.pop()
        if user.name in ("arith.index_cast", "arith.index_castui"):
            user.result.replace_all_uses_with(position)
        elif user.name == "arith.extui":
            pending += uses(user.result)
    with before(load):
        replace(load, b.convert(position, load.result.type))
