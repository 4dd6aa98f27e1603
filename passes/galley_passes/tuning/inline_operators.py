"""Put the bodies of small scalar functions in place of their calls in innermost loops.

The emitter keeps long operators out of the `linalg.generic`, whose regions the sparsifier copies
for each case. Later passes need to see through them.
"""

from __future__ import annotations

from galley_passes.support.kernel import Kernel, before, copy_operations, nested, replace
from galley_passes.support.scopes import scopes

_LONGEST = 40


def inline_operators(kernel: Kernel) -> None:
    found = scopes(kernel, kernel.depth - 1)
    for loop in {scope.loop_operation: None for scope in found if not scope.positions}:
        for call in nested(loop, "func.call"):
            callee = kernel.find_function(call.attributes["callee"].value)
            if callee is None or len(callee.regions[0].blocks) != 1:
                continue
            block = callee.regions[0].blocks[0]
            *body, end = (op.operation for op in block)
            if len(body) <= _LONGEST and not any(len(op.regions) for op in body):
                twins = dict(zip(block.arguments, call.operands, strict=True))
                with before(call):
                    copy_operations(body, twins)
                replace(call, *(twins[value] for value in end.operands))
