"""Run each loop over a range of coordinates only.

The outermost loop takes its range from the caller, which is how a kernel is cut into slices.
An inner loop takes one from the index comparisons that mask the whole expression, so that
`A[i,j] * (i < j)` never visits the lower triangle. The comparison stays in the body.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, producer
from galley_passes.support.scopes import Scope, scopes, scopes_around
from galley_passes.support.search import lower_bound

Range = tuple[b.Value, b.Value]


def narrow_loops(kernel: Kernel) -> None:
    for loop in sorted({0, *(narrowing.loop for narrowing in kernel.narrowings)}):
        for number, operand in enumerate(kernel.operands):
            if loop in operand.loops and operand.protocols[operand.loops.index(loop)] == "iterate":
                _narrow_fibers(kernel, number, operand.loops.index(loop), loop)
        seen: list[b.Operation] = []
        for scope in scopes(kernel, loop):
            if scope.loop_operation not in seen:
                seen.append(scope.loop_operation)
                _narrow_counter(kernel, scope)


def fiber_loads(kernel: Kernel, operand: int, level: int) -> list[tuple[b.Operation, b.Operation]]:
    """The sparsifier's loads of where a fiber starts and stops, in pairs."""
    by_block: dict[b.Block, list[b.Operation]] = {}
    for load in kernel.users(f"operand{operand}.positions{level}"):
        by_block.setdefault(load.block, []).append(load)
    return [(x, y) if x.is_before_in_block(y) else (y, x) for x, y in by_block.values()]


def _range(kernel: Kernel, loop: int, place: b.Operation) -> Range:
    if loop == 0:
        low, high = kernel.size("slice.start"), kernel.size("slice.stop")
    else:
        low, high = b.index(0), kernel.extent(loop)
    outer = scopes_around(place)
    for narrowing in kernel.narrowings:
        if narrowing.loop != loop:
            continue
        offset = kernel.constant(narrowing.offset, b.integer(64))
        bound = b.op("arith.index_cast", offset, result=b.index_type())
        if narrowing.outer >= 0:
            bound = b.add(bound, outer[narrowing.outer].coordinate)
        if narrowing.relation in (">", ">=", "=="):
            low = b.maximum(low, b.add(bound, int(narrowing.relation == ">")))
        if narrowing.relation in ("<", "<=", "=="):
            high = b.minimum(high, b.add(bound, int(narrowing.relation != "<")))
    return low, b.maximum(low, high)


def _narrow_fibers(kernel: Kernel, operand: int, level: int, loop: int) -> None:
    relations = {x.relation for x in kernel.narrowings if x.loop == loop}
    for loads in fiber_loads(kernel, operand, level):
        uses = [[(use.owner.operation, use.operand_number) for use in x.result.uses] for x in loads]
        first_user = _sink_users(loads)
        with ir.InsertionPoint(first_user):
            coordinates = kernel.coordinates(operand, level)
            start, stop = (b.to_index(load.result) for load in loads)
            low, high = _range(kernel, loop, loads[0])
            if loop == 0 or relations - {"<", "<="}:
                start = lower_bound(kernel, coordinates, start, stop, low)
            if loop == 0 or relations - {">", ">="}:
                stop = lower_bound(kernel, coordinates, start, stop, high)
            for bound, load, old_uses in zip((start, stop), loads, uses, strict=True):
                narrowed = b.convert(bound, load.result.type)
                for user, position in old_uses:
                    user.operands[position] = narrowed


def _sink_users(loads: tuple[b.Operation, b.Operation]) -> b.Operation:
    """Move the casts of the first load below the second, and give the operation after that."""
    casts, value = [], loads[0].result
    while value.type != b.index_type():
        casts.append(next(iter(value.uses)).owner.operation)
        value = casts[-1].result
    for cast in reversed(casts):
        cast.move_after(loads[1])
    return casts[0]


def _narrow_counter(kernel: Kernel, scope: Scope) -> None:
    """Narrow a loop that counts through every coordinate, alone or beside sparse levels."""
    loop = scope.loop_operation
    if producer(scope.coordinate) is not None:
        return
    with ir.InsertionPoint(loop):
        low, high = _range(kernel, scope.loop, loop)
    first = 0 if loop.name == "scf.for" else scope.coordinate.arg_number
    source = producer(loop.operands[first])
    if source is not None and source.name == "arith.constant":
        loop.operands[first] = low
    if loop.name == "scf.for":
        loop.operands[1] = high
