"""Run each loop over a range of coordinates only.

The outermost loop takes its range from the caller, which is how a kernel is cut into slices.
An inner loop takes one from the index comparisons that mask the whole expression, so that
`A[i,j] * (i < j)` never visits the lower triangle. The comparison stays in the body.

    before: for i in range(n):      for p in range(start, stop): ...
    after:  for i in range(*slice): for p in range(lower_bound(i + 1), stop): ...
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, producer, uses
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import Scope, loops_of, scopes_around
from galley_passes.support.search import lower_bound


def narrow_loops(kernel: Kernel) -> None:
    for loop in sorted({0, *(narrowing.loop for narrowing in kernel.narrowings)}):
        for number, level in kernel.iterated(loop).items():
            _narrow_fibers(kernel, number, level, loop)
        for scope in loops_of(kernel, loop).values():
            _narrow_counter(kernel, scope)


def _range(kernel: Kernel, loop: int, place: b.Operation) -> tuple[b.Value, b.Value]:
    """The first coordinate that the loop needs, and one past the last, as seen from `place`."""
    if loop == 0:
        low, high = kernel.size("slice.start"), kernel.size("slice.stop")
    else:
        low, high = b.index(0), kernel.extent(loop)
    outer = scopes_around(place)
    for narrowing in kernel.narrowings:
        if narrowing.loop != loop:
            continue
        bound = b.to_signed_index(kernel.constant(narrowing.offset, b.integer(64)))
        if narrowing.outer >= 0:
            bound = b.add(bound, outer[narrowing.outer].coordinate)
        if narrowing.relation in (">", ">=", "=="):
            low = b.maximum(low, b.add(bound, int(narrowing.relation == ">")))
        if narrowing.relation in ("<", "<=", "=="):
            high = b.minimum(high, b.add(bound, int(narrowing.relation != "<")))
    return low, b.maximum(low, high)


def _narrow_fibers(kernel: Kernel, operand: int, level: int, loop: int) -> None:
    relations = {x.relation for x in kernel.narrowings if x.loop == loop}
    for loads in kernel.fiber_loads(operand, level):
        old_uses = [uses(load.result) for load in loads]
        with before(_sink_users(loads)):
            coordinates = kernel.coordinates(operand, level)
            start, stop = (b.to_index(load.result) for load in loads)
            low, high = _range(kernel, loop, loads[0])
            if loop == 0 or relations - {"<", "<="}:
                start = lower_bound(kernel, coordinates, start, stop, low)
            if loop == 0 or relations - {">", ">="}:
                stop = lower_bound(kernel, coordinates, start, stop, high)
            for bound, load, old in zip((start, stop), loads, old_uses, strict=True):
                narrowed = b.convert(bound, load.result.type)
                for user, number in old:
                    user.operands[number] = narrowed


def _sink_users(loads: tuple[b.Operation, b.Operation]) -> b.Operation:
    """Move the casts of the first load below the second, and give the operation after that."""
    casts, value = [], loads[0].result
    while value.type != b.index_type():
        casts.append(uses(value)[0][0])
        value = casts[-1].result
    for cast in reversed(casts):
        cast.move_after(loads[1])
    return casts[0]


def _narrow_counter(kernel: Kernel, scope: Scope) -> None:
    """Narrow a loop that counts through every coordinate, alone or beside sparse levels."""
    loop = scope.loop_operation
    if producer(scope.coordinate) is not None:
        return
    with before(loop):
        low, high = _range(kernel, scope.loop, loop)
    first = 0 if loop.name == "scf.for" else scope.coordinate.arg_number
    if producer(loop.operands[first], "arith.constant"):
        loop.operands[first] = low
    if loop.name == "scf.for":
        loop.operands[1] = high
