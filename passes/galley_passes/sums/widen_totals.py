"""Carry the total of a long float32 sum in float64, so that its error does not grow with it.

Terms are still computed in float32, and the total is rounded once, where it leaves the loops. With
the hint `blocks`, the innermost loop first adds up its own terms in float32, in twice as many
vector lanes.

    before: for k: total += a[k] * b[k]
    after:  wide = float64(total); (for k: wide += float64(a[k] * b[k])); total = float32(wide)
"""

from __future__ import annotations

from collections.abc import Iterator

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import after, before, nested, producer, terminator, uses
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops


def widen_totals(kernel: Kernel) -> None:
    if not kernel.hints.wide:
        return
    additions = [x for x in nested(kernel.function, "arith.addf") if b.annotation(x, "accumulates")]
    if kernel.hints.blocks:
        additions = [_after_its_loop(kernel, addition) for addition in additions]
    totals = _totals(additions)
    narrow, wide = b.floating(32), b.floating(64)
    inflows = [(addition, 1) for addition in additions]
    for total in totals:
        inflows += [use for use in _inflows(total) if use[0].operands[use[1]] not in totals]
    outflows = [x for total in totals for x in uses(total) if not totals.keys() & _receivers(*x)]
    for total in totals:
        total.set_type(wide)
    for flows, name, type in ((inflows, "arith.extf", wide), (outflows, "arith.truncf", narrow)):
        for user, number in dict.fromkeys(flows):
            with before(user):
                user.operands[number] = b.op(name, user.operands[number], result=type)


def _after_its_loop(kernel: Kernel, addition: b.Operation) -> b.Operation:
    """Start a plain innermost loop from zero, and give the addition that then takes in its sum."""
    loop = addition.parent
    if loop not in innermost_loops(kernel, "scf.for") or len(loop.results) != 1:
        return addition
    total = loop.operands[3]
    with before(loop):
        loop.operands[3] = b.constant(0, total.type)
    with after(loop):
        joined = b.create("arith.addf", [total, loop.result], [total.type]).operation
    b.annotate(joined, accumulates=True)
    loop.result.replace_all_uses_except(joined.result, joined)
    return joined


def _totals(additions: list[b.Operation]) -> dict[b.Value, None]:
    """The results of the additions, and all that loops and branches pass them through."""
    totals: dict[b.Value, None] = {}
    pending = [addition.result for addition in additions]
    while pending:
        value = pending.pop()
        if value not in totals:
            totals[value] = None
            for use in uses(value):
                pending += _receivers(*use)
            sources = (user.operands[number] for user, number in _inflows(value))
            pending += [source for source in sources if any(_inflows(source))]
    return totals


def _receivers(user: b.Operation, number: int) -> list[b.Value]:
    """The values that continue a total where it is this operand of `user`."""
    owner = user.parent if user.name in ("scf.yield", "scf.condition") else user
    if user.name == "arith.addf":
        return [user.result] if number == 0 and b.annotation(user, "accumulates") else []
    if owner.name == "scf.if" and user != owner:
        return [owner.results[number]]
    if owner.name == "scf.for":
        place = number - 3 * (user == owner)
        return [owner.regions[0].blocks[0].arguments[place + 1], owner.results[place]]
    if user.name == "scf.condition":
        return [owner.regions[1].blocks[0].arguments[number - 1], owner.results[number - 1]]
    return [owner.regions[0].blocks[0].arguments[number]] if owner.name == "scf.while" else []


def _inflows(value: b.Value) -> Iterator[tuple[b.Operation, int]]:
    """The uses that `_receivers` leads to this value from."""
    owner = producer(value) or value.owner.owner.operation
    candidates = [owner]
    if owner.name.startswith("scf."):
        candidates += [terminator(region.blocks[0]) for region in owner.regions]
    for user in candidates:
        for number, operand in enumerate(user.operands):
            if isinstance(operand.type, ir.FloatType) and value in _receivers(user, number):
                yield user, number
