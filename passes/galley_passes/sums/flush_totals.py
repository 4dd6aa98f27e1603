"""Keep a tile of long float32 sums from drifting, at the cost of a count.

After each period of terms, a total moves into a second one, and keeps only what that addition
rounded away. So no register takes many roundings, and a short row runs as it would without this.
"""

from __future__ import annotations

import math

from galley_passes.support import builder as b
from galley_passes.support import memory
from galley_passes.support.kernel import Kernel, after, before

PERIOD = "flush.period"


def flush_totals(
    kernel: Kernel, reduction: b.Operation, step: b.Operation, totals: list[b.Value]
) -> None:
    """`totals` are cells of vectors, which take a term just before `step`, inside `reduction`."""
    seconds = [kernel.cell(total.type.element_type) for total in totals]
    left, period = kernel.variable(0), kernel.size(PERIOD)

    def flush() -> None:
        left.set(period)
        for total, second in zip(totals, seconds, strict=True):
            recent, earlier = _get(total), _get(second)
            both = b.op("arith.addf", earlier, recent)
            lost = b.op("arith.subf", recent, b.op("arith.subf", both, earlier))
            is_finite = b.compare_floats("olt", b.op("math.absf", both), _all(math.inf, both.type))
            _set(total, b.select(is_finite, lost, _all(0, both.type)))
            _set(second, both)

    with before(reduction):
        left.set(period)
        for total, second in zip(totals, seconds, strict=True):
            _set(second, _get(total))
            _set(total, _all(0, total.type.element_type))
    with before(step):
        left.set(b.subtract(left.get(), 1))
        b.branch(b.compare("eq", left.get(), 0), flush)
    with after(reduction):
        for total, second in zip(totals, seconds, strict=True):
            _set(total, b.op("arith.addf", _get(second), _get(total)))


def _get(cell: b.Value) -> b.Value:
    return b.op("memref.load", cell, result=cell.type.element_type)


def _set(cell: b.Value, value: b.Value) -> None:
    b.create("memref.store", [value, cell])


def _all(number: float, vector: b.Type) -> b.Value:
    return memory.splat(b.constant(number, vector.element_type), vector.shape[0])
