"""Put the bodies of small scalar functions in place of their calls in loops to be vectorized.

The emitter keeps long operators out of the `linalg.generic`, whose regions the sparsifier copies
for each case. The passes that vectorize need to see through them.

    before: for k: y[k] = call @op0_square(x[k])
    after:  for k: y[k] = x[k] * x[k]
"""

from __future__ import annotations

from galley_passes.support.editing import before, children, copy_operations, nested, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops

_LONGEST = 40


def inline_operators(kernel: Kernel) -> None:
    for loop, scope in innermost_loops(kernel).items():
        is_scalar = scope.positions and not kernel.hints.padded
        for call in () if is_scalar else nested(loop, "func.call"):
            callee = kernel.find_function(call.attributes["callee"].value)
            if callee is None or len(callee.regions[0].blocks) != 1:
                continue
            block = callee.regions[0].blocks[0]
            *body, end = children(block)
            if len(body) <= _LONGEST and not any(len(op.regions) for op in body):
                twins = dict(zip(block.arguments, call.operands, strict=True))
                with before(call):
                    copy_operations(body, twins)
                replace(call, *(twins[value] for value in end.operands))
