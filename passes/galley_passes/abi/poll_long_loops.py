"""Let the caller stop a kernel in any of its loops, where the plan says that they are long.

`poll_cancellation` is nearly free, and enough while the two innermost loops end soon. Here a loop
over a fiber reads the flag when it starts, a merge at each step, and any other loop between strips
of its iterations, which stay as tight as the whole loop was.
"""

from __future__ import annotations

from galley_passes.abi.poll_cancellation import goes_on, poll
from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before, nested, producer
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
    source = producer(loop.operands[0])
    return source is not None and source.name == "arith.constant"


def _run_in_strips(kernel: Kernel, loop: b.Operation) -> None:
    start, stop, step, *initial = loop.operands
    uses = [[(use.owner, use.operand_number) for use in result.uses] for result in loop.results]

    def has_more(first: b.Value, *_: b.Value) -> b.Value:
        return b.bit_and(b.compare("slt", first, stop), goes_on(kernel))

    def strip(first: b.Value, *carried: b.Value) -> list[b.Value]:
        end = b.add(first, b.minimum(b.subtract(stop, first), b.multiply(step, _STRIP)))
        loop.move_after(end.owner)
        for number, value in enumerate((first, end, step, *carried)):
            loop.operands[number] = value
        return [end, *loop.results]

    with before(loop):
        _, *results = b.loop_while(has_more, strip, [start, *initial])
    for result, users in zip(results, uses, strict=True):
        for user, number in users:
            user.operands[number] = result
