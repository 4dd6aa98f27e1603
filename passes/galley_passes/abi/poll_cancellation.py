"""Let the caller stop a long kernel, by setting a flag that empties its loops.

Innermost loops are left alone, so that they stay tight; slicing bounds the outermost one.
Workspaces are still wiped on the way out, since only the sparsifier's own loops end early.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before
from galley_passes.support.scopes import scopes


def poll_cancellation(kernel: Kernel) -> None:
    seen: list[b.Operation] = []
    for scope in scopes(kernel):
        loop = scope.loop_operation
        if scope.loop in (0, kernel.depth - 1) or loop in seen or _runs_once(kernel, scope.loop):
            continue
        seen.append(loop)
        poll(kernel, loop)


def poll(kernel: Kernel, loop: b.Operation) -> None:
    """An `scf.for` reads the flag as it starts, and an `scf.while` at each step."""
    if loop.name == "scf.for":
        with before(loop):
            loop.operands[1] = b.select(goes_on(kernel), loop.operands[1], 0)
    else:
        test = loop.regions[0].blocks[0]
        condition = test.operations[len(test.operations) - 1]
        with before(condition):
            condition.operands[0] = b.bit_and(condition.operands[0], goes_on(kernel))


def _runs_once(kernel: Kernel, loop: int) -> bool:
    return any(
        (at, kind, protocol) == (loop, "singleton", "iterate")
        for operand in kernel.operands
        for at, kind, protocol in zip(operand.loops, operand.levels, operand.protocols, strict=True)
    )


def goes_on(kernel: Kernel) -> b.Value:
    flag = kernel.slot("cancelled", ir.Type.parse("!llvm.ptr"))
    value = b.op("llvm.load", flag, result=b.integer(8), volatile_=ir.UnitAttr.get())
    return b.compare("eq", value, 0)
