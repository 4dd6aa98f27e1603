"""Marks a blind plan's sparse result as one that few of the computed values get into."""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical.schedule.protocols import Schedule


def sift_entries(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """A sparse result that is asked of a blind plan is a change, and most terms change nothing."""
    goal, form = schedule.sizes.goal, query.form
    if not goal.blind or goal.format is None or form.result.is_dense:
        return query
    return replace(query, form=replace(form, hints=replace(form.hints, sifted=True)))
