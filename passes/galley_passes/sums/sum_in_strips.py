"""Add up a long dense float32 loop a strip at a time, so that the sum does not drift.

Each strip is vectorized in float32 as the whole loop would be, and leaves each lane few terms. The
strips' sums are added in float64, and rounded once.

    before: for k in range(n): total += x[k]
    after:  for each strip of range(n): wide += float64(sum(x[k] for k in strip))
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, copy_loop, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops


def sum_in_strips(kernel: Kernel) -> None:
    if kernel.hints.strips:
        for loop in innermost_loops(kernel, "scf.for"):
            if len(loop.results) == 1:
                _cut(loop, kernel.hints.strips)


def _cut(loop: b.Operation, length: int) -> None:
    start, stop, _, initial = loop.operands
    narrow, wide = initial.type, b.floating(64)

    def strip(first: b.Value, total: b.Value) -> list[b.Value]:
        end = b.minimum(b.add(first, length), stop)
        (part,) = copy_loop(loop, first, end, b.constant(0, narrow))
        return [b.op("arith.addf", total, b.op("arith.extf", part, result=wide))]

    with before(loop):
        so_far = b.op("arith.extf", initial, result=wide)
        (total,) = b.loop(start, stop, strip, [so_far], step=length)
        replace(loop, b.op("arith.truncf", total, result=narrow))
