"""Schedules a scan or a top-k, whose kernel must finish one fiber before it starts the next.

So the loops over the result's other indices come first. Only a dense scan takes any order, since it
can keep a running total for each of the fibers that are under way.
"""

from __future__ import annotations

import math
from dataclasses import replace

from galley_mlir.ir.formats import BYTEMAP
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.verbs import Scan
from galley_mlir.physical.schedule.protocols import Schedule

_KEYS_A_WRITE = 6
"""A workspace's values that are tested in the time that it takes to mark and list one write."""

_MOST_SCANNED = 64
"""A scan of sparse fibers may be stored dense at up to this many places for each entry read."""


def has_dense_result(schedule: Schedule, room: float) -> bool:
    """Whether a sweep's result is stored dense. `room` is how many entries memory can hold."""
    sizes, sweep = schedule.sizes, schedule.sizes.nest.sweep
    assert sweep is not None
    if not isinstance(sweep.verb, Scan) or sweep.is_full:
        return False
    if sizes.nest.body.fill is None:
        return True
    if sweep.verb.at_entries:
        return False
    size, fibers = sizes.space(sizes.outputs), sizes.outputs & ~(1 << sweep.loop)
    is_in_proportion = size <= min(_MOST_SCANNED * sizes.prefix(sizes.outputs), room)
    is_wanted = sizes.goal.format is None or sizes.goal.format.is_dense
    return is_wanted and is_in_proportion and 2 * sizes.prefix(fibers) >= sizes.space(fibers)


def add_sweep_hints(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Drop the hints that write a result in tiles, and leave a crowded workspace unmarked."""
    form, hints = query.form, query.form.hints
    if form.sweep is None:
        return query
    hints = replace(hints, crowded=False)
    if form.depth - 1 in form.result.loops:
        hints = replace(hints, tile=0, span=0, panels=False)
    if BYTEMAP in form.result.levels:
        *outer, last = form.result.loops
        keys = math.prod([query.loops[last].extent, schedule.visits(outer[-1] if outer else -1)])
        hints = replace(hints, unmarked=keys <= _KEYS_A_WRITE * schedule.visits(last))
    return replace(query, form=replace(form, hints=hints))
