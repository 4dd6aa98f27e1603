"""Bounds on a kernel's work that hold under any skew, whatever the estimator.

They come from the operands' own degrees, and decide only how a kernel is kept open to an interrupt.
"""

from __future__ import annotations

import math

from galley_mlir.ir.kernel import ITERATE, ResultForm
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import SizedOperand, mask_of

_SLICED_SKEW = 16
"""Slices of the outermost loop, cut for typical work, are still short at this many times it."""


def worst_case(schedule: Schedule, result: ResultForm) -> tuple[float, float]:
    """The steps of all the loops together, and those of the longest stretch among them.

    A stretch is any one loop, or the innermost and the nearest around it that repeats.
    """
    sizes, order = schedule.sizes, schedule.order
    visits = total = 1.0
    lengths: list[float] = []
    leaders: list[SizedOperand] = []
    for depth, index in enumerate(order):
        bound, along = mask_of(order[:depth]), sizes.along[index]
        followed = (n for n in along if schedule.protocols[n][schedule.level(n, index)] == ITERATE)
        leaders = [] if schedule.loops[depth].counts else [along[n] for n in followed]
        # A merge steps through all its fibers, even where few coordinates reach its body.
        length = sum(_longest_fiber(x, bound, index) for x in leaders)
        length = min(length if leaders else schedule.loops[depth].length, sizes.extents[index])
        length = 1.0 if len(leaders) == 1 and sizes.runs_once(bound, index) else length
        lengths.append(length)
        total += visits * length
        required = [x for x in along.values() if x.required]
        visits *= min([length, *(_longest_fiber(x, bound, index) for x in required)])
        visits = min([visits, *(x.entries for x in required if not bound & ~x.mask)])
    outer = max((depth for depth, length in enumerate(lengths[:-1]) if length > 1), default=0)
    stretch = math.prod(lengths[outer:])
    if leaders and all(x.mask >> order[outer] & 1 for x in leaders):
        stretch = min(stretch, sum(x.entries for x in leaders))
    is_sliced = outer == 0 and len(order) > 2 and (result.is_dense or result.ordered > 0)
    if is_sliced and stretch <= _SLICED_SKEW * schedule.loops[-1].visits:
        stretch = 0.0
    return total, max(stretch, *lengths)


def _longest_fiber(operand: SizedOperand, bound: int, index: int) -> float:
    degrees, dimension = operand.summary.degrees, operand.indices.index(index)
    is_last = not operand.mask & ~bound & ~(1 << index)
    return float((degrees.fanout if is_last else degrees.distinct)[dimension])
