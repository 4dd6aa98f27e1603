"""Leave a fiber once its aggregate can no longer change, as `any` cannot after a True.

This is what makes the pull step of a breadth-first search cheap when the frontier is large. A dense
loop that gives a scalar stays vectorized, and is left between strips of its iterations.

    before: for p in fiber: total |= frontier[coordinates[p]]
    after:  while p < stop and total != True: total |= frontier[coordinates[p]]; p += 1
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, copy_loop, replace, set_terminator, terminator
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops

_STRIP = 2**11


def exit_early(kernel: Kernel) -> None:
    final = b.annotation(kernel.function, "absorbing")
    if final is None:
        return
    for loop, scope in innermost_loops(kernel, "scf.for").items():
        if scope.positions and len(loop.results) == 1:
            _to_while(loop, final)
        elif len(loop.results) == 1 and _is_one_answer(kernel):
            _to_strips(loop, final)


def _is_one_answer(kernel: Kernel) -> bool:
    """Whether the result is a scalar, and the loops are not to be merged with another kernel's."""
    is_member = b.annotation(kernel.module, "member") is not None
    return not (kernel.result.loops or kernel.hints.quick or is_member)


def _to_strips(loop: b.Operation, final: int) -> None:
    start, stop, _, initial = loop.operands

    def goes_on(first: b.Value, total: b.Value) -> b.Value:
        return b.bit_and(b.compare("slt", first, stop), b.compare("ne", total, final))

    def strip(first: b.Value, total: b.Value) -> list[b.Value]:
        end = b.add(first, b.minimum(b.subtract(stop, first), _STRIP))
        return [end, *copy_loop(loop, first, end, total)]

    with before(loop):
        replace(loop, b.loop_while(goes_on, strip, [start, initial])[1])


def _to_while(loop: b.Operation, final: int) -> None:
    start, stop, _, initial = loop.operands
    types = [start.type, initial.type]

    def goes_on(position: b.Value, total: b.Value) -> list[b.Value]:
        is_open = b.bit_and(b.compare("slt", position, stop), b.compare("ne", total, final))
        return [is_open, position, total]

    with before(loop):
        rebuilt = b.create("scf.while", [start, initial], types, regions=2)
    b.fill_region(rebuilt.regions[0], types, goes_on, "scf.condition")
    loop.regions[0].blocks[0].append_to(rebuilt.regions[1])
    body = rebuilt.regions[1].blocks[0]
    end = terminator(body)
    with before(end):
        set_terminator(body, [b.add(body.arguments[0], 1), *end.operands])
    replace(loop, rebuilt.results[1])
