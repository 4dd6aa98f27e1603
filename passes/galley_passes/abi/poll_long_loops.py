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
from galley_passes.support.editing import before, nested, producer, redirect, set_range, uses
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import LOOPS, scopes

_STRIP = 2**16


def poll_long_loops(kernel: Kernel) -> None:
    if not kernel.hints.long:
        return
    counts = {scope.loop_operation: not scope.positions for scope in scopes(kernel)}
    for loop in nested(kernel.function, *LOOPS):
        if loop in counts or "Emitted from" in loop.attributes:
            if loop.name == "scf.for" and counts.get(loop, _starts_at_constant(loop)):
                _run_in_strips(kernel, loop)
            else:
                poll(kernel, loop)


def _starts_at_constant(loop: b.Operation) -> bool:
    return producer(loop.operands[0], "arith.constant") is not None


def _run_in_strips(kernel: Kernel, loop: b.Operation) -> None:
    start, stop, step, *initial = loop.operands
    old_uses = [uses(result) for result in loop.results]

    def has_more(first: b.Value, *_: b.Value) -> b.Value:
        return b.bit_and(b.compare("slt", first, stop), goes_on(kernel))

    def strip(first: b.Value, *carried: b.Value) -> list[b.Value]:
        end = b.add(first, b.minimum(b.subtract(stop, first), b.multiply(step, _STRIP)))
        loop.move_after(end.owner)
        return [end, *set_range(loop, first, end, *carried)]

    with before(loop):
        _, *results = b.loop_while(has_more, strip, [start, *initial])
    for old, result in zip(old_uses, results, strict=True):
        redirect(old, result)
