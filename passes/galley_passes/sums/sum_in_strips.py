"""Add up a long dense float32 loop a strip at a time, and the strips' sums in float64.

Each strip is vectorised in float32 as the whole loop would be, and leaves each lane few terms.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before
from galley_passes.support.scopes import scopes


def sum_in_strips(kernel: Kernel) -> None:
    if kernel.hints.strips:
        for loop in {x.loop_operation: None for x in scopes(kernel, kernel.depth - 1)}:
            if loop.name == "scf.for" and len(loop.results) == 1:
                _cut(loop, kernel.hints.strips)


def _cut(loop: b.Operation, length: int) -> None:
    start, stop, _, initial = loop.operands
    narrow, wide = initial.type, ir.F64Type.get()
    uses = [(use.owner, use.operand_number) for use in loop.result.uses]

    def strip(first: b.Value, total: b.Value) -> list[b.Value]:
        end, zero = b.minimum(b.add(first, length), stop), b.constant(0, narrow)
        loop.move_after(zero.owner)
        loop.operands[0], loop.operands[1], loop.operands[3] = first, end, zero
        return [b.op("arith.addf", total, b.op("arith.extf", loop.result, result=wide))]

    with before(loop):
        so_far = b.op("arith.extf", initial, result=wide)
        strips = b.create("scf.for", [start, stop, b.index(length), so_far], [wide], regions=1)
        rounded = b.op("arith.truncf", strips.result, result=narrow)
    b.fill_region(strips.regions[0], [start.type, wide], strip, "scf.yield")
    for user, number in uses:
        user.operands[number] = rounded
