"""Marks a blind plan's sparse result as one that few of the computed values get into."""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.formats import BYTEMAP
from galley_mlir.ir.operators import ADD, AND, MAXIMUM, MINIMUM, OR
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical.schedule.protocols import Schedule

UNMARKED_BYTES = 2**15
"""A workspace is read through, so that writes need no mark and no test, if it has up to so many
bytes for each entry of a mean fiber. That test would often be mispredicted."""
_MOST_UNMARKED_BYTES = 2**19
"""So that reading it takes some microseconds at most."""
_WITH_REAL_FILLS = (ADD, AND, MAXIMUM, MINIMUM, OR)


def sift_entries(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """A sparse result that is asked of a blind plan is a change, and most terms change nothing."""
    goal, form = schedule.sizes.goal, query.form
    if not goal.blind or goal.format is None or form.result.is_dense:
        return query
    hints, op = replace(form.hints, sifted=True), schedule.sizes.nest.op
    nbytes = query.indices[0].extent * form.result.dtype.itemsize
    most = min(UNMARKED_BYTES * schedule.loops[-1].length, _MOST_UNMARKED_BYTES)
    if form.result.levels == (BYTEMAP,) and nbytes <= most and op in _WITH_REAL_FILLS:
        hints = replace(hints, unmarked=True, crowded=False)
    return replace(query, form=replace(form, hints=hints))
