"""Keeps a tile of long float32 sums from drifting. This is a part of `tile_short_loops`.

After each period of terms, a total moves into a second one, and keeps only what that addition
rounded away. So no register takes many roundings, and a short row pays only for a count.
"""

from __future__ import annotations

import math

from galley_passes.support import builder as b
from galley_passes.support.editing import after, before
from galley_passes.support.kernel import Kernel, Variable


def flush_totals(
    kernel: Kernel, reduction: b.Operation, step: b.Operation, totals: list[b.Value]
) -> None:
    """Flush `totals`, cells of vectors that take a term before `step`, inside `reduction`."""
    seconds = [kernel.cell(total.type.element_type) for total in totals]
    left, period = Variable(kernel, 0), kernel.size("flush.period")

    def flush() -> None:
        left.set(period)
        for total, second in zip(totals, seconds, strict=True):
            recent, earlier = b.load(total), b.load(second)
            both = b.op("arith.addf", earlier, recent)
            lost = b.op("arith.subf", recent, b.op("arith.subf", both, earlier))
            is_finite = b.compare_floats("olt", b.op("math.absf", both), _all(math.inf, both.type))
            b.store(b.select(is_finite, lost, _all(0, both.type)), total)
            b.store(both, second)

    with before(reduction):
        left.set(period)
        for total, second in zip(totals, seconds, strict=True):
            b.store(b.load(total), second)
            b.store(_all(0, total.type.element_type), total)
    with before(step):
        left.set(b.subtract(left.get(), 1))
        b.branch(b.compare("eq", left.get(), 0), flush)
    with after(reduction):
        for total, second in zip(totals, seconds, strict=True):
            b.store(b.op("arith.addf", b.load(second), b.load(total)), total)


def _all(number: float, vector: b.Type) -> b.Value:
    return b.splat(b.constant(number, vector.element_type), vector.shape[0])
