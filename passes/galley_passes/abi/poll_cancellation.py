"""Let the caller stop a long kernel, by setting a flag that empties its loops.

Innermost loops are left alone, so that they stay tight; slicing bounds the outermost one.
Workspaces are still wiped on the way out, since only the sparsifier's own loops end early.

    before: for j in range(start, stop): for k in ...
    after:  for j in range(start, 0 if cancelled else stop): for k in ...
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import before, terminator
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import scopes


def poll_cancellation(kernel: Kernel) -> None:
    for loop, scope in {x.loop_operation: x for x in scopes(kernel)}.items():
        levels = [kernel.operands[n].levels[k] for n, k in kernel.iterated(scope.loop).items()]
        if 0 < scope.loop < kernel.depth - 1 and "singleton" not in levels:  # that runs once
            poll(kernel, loop)


def poll(kernel: Kernel, loop: b.Operation) -> None:
    """Make a loop read the flag: an `scf.for` as it starts, and an `scf.while` at each step."""
    if loop.name == "scf.for":
        with before(loop):
            loop.operands[1] = b.select(goes_on(kernel), loop.operands[1], 0)
    else:
        condition = terminator(loop.regions[0].blocks[0])
        with before(condition):
            condition.operands[0] = b.bit_and(condition.operands[0], goes_on(kernel))


def goes_on(kernel: Kernel) -> b.Value:
    """Whether the caller has not set the flag."""
    flag = kernel.slot("cancelled", b.pointer_type())
    value = b.op("llvm.load", flag, result=b.integer(8), volatile_=ir.UnitAttr.get())
    return b.compare("eq", value, 0)
