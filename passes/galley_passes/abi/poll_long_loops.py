"""Let the caller stop a kernel in any of its loops, where the plan says that they are long.

`poll_cancellation` is nearly free, and enough while the two innermost loops end soon. Here a loop
over a fiber reads the flag when it starts, a merge at each step, and any other loop between strips
of its iterations, which stay as tight as the whole loop was.

    before: for k in range(n): ...
    after:  for each strip of range(n), while not cancelled: for k in strip: ...
"""

from __future__ import annotations

from galley_passes.abi.poll_cancellation import goes_on, poll
from galley_passes.support import builder as b
from galley_passes.support.editing import before, copy_loop, nested, producer, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import LOOPS, scopes

_STRIP = 2**16


def poll_long_loops(kernel: Kernel) -> None:
    if not kernel.hints.long:
        return
    counts = {scope.loop_operation: not scope.positions for scope in scopes(kernel)}
    for loop in reversed(nested(kernel.function, *LOOPS)):
        if loop in counts or "Emitted from" in loop.attributes:
            starts_at_constant = producer(loop.operands[0], "arith.constant") is not None
            if loop.name == "scf.for" and counts.get(loop, starts_at_constant):
                _run_in_strips(kernel, loop)
            else:
                poll(kernel, loop)


def _run_in_strips(kernel: Kernel, loop: b.Operation) -> None:
    start, stop, step, *initial = loop.operands

    def has_more(first: b.Value, *_: b.Value) -> b.Value:
        return b.bit_and(b.compare("slt", first, stop), goes_on(kernel))

    def strip(first: b.Value, *carried: b.Value) -> list[b.Value]:
        end = b.add(first, b.minimum(b.subtract(stop, first), b.multiply(step, _STRIP)))
        return [end, *copy_loop(loop, first, end, *carried)]

    with before(loop):
        _, *results = b.loop_while(has_more, strip, [start, *initial])
    replace(loop, *results)
