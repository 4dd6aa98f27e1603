"""Runs a prepared plan's queries in order, and frees each intermediate after its last use."""

from __future__ import annotations

from weakref import WeakValueDictionary

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.groups import run_group
from galley_mlir.backends.mlir.plan import Notes, PreparedPlan
from galley_mlir.backends.mlir.replay import shelf as shelves
from galley_mlir.backends.mlir.replay.plans import Ran, record_plan, shelf_at
from galley_mlir.backends.mlir.run_query import Running, Tensors, run_query
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.backends.mlir.slicing.stream import run_in_batches
from galley_mlir.errors import MemoryLimitError
from galley_mlir.runtime.progress import PROGRESS


def run_plan(
    plan: PreparedPlan,
    tensors: Tensors,
    context: Context,
    number: int = 0,
    notes: list[Notes] | None = None,
) -> None:
    """Add the plan's outputs to `tensors`, going on from the entry of this `number`.

    Where a tape is at hand, it plays. From a query that does not fit, the run goes on in slices.
    `notes` gets those of each step, for a tape that the caller records.
    """
    entries, budget, progress = plan.entries, context.budget, PROGRESS.get()
    is_watched = budget.tallies or progress is not None or context.trace is not None
    plan.runs += 1
    may_play = (
        plan.may_replay and plan.runs > shelves.WARM_RUNS and not is_watched and notes is None
    )
    running: Running | None = None
    log: list[Ran] = []
    batched: tuple[str, ...] = ()
    missed = -1
    while number < len(entries):
        entry = entries[number]
        if may_play and not batched:
            shelf = plan.shelves.get(number) or shelf_at(plan, number)
            key = shelf.key(tensors)
            tape = None if log or number == missed else shelf.tapes.get(key)
            if tape is not None and (not tape.facts or tape.holds(tensors)):
                stop, _ = tape.play(tensors, budget)
                if (is_miss := stop != tape.exits[-1].place) or tape.misses:
                    shelf.note_play(key, tape, is_miss=is_miss)
                number, missed = stop, stop if stop == number else -1
                continue
            if log or (number != missed and shelf.is_due(key)):
                log.append(Ran(number, key, []))
        if running is None:
            running = Running(plan, WeakValueDictionary() if plan.may_repeat else None)
        if notes is not None:
            notes.append([])
        running.notes = notes[-1] if notes else log[-1].notes if log and not batched else None
        name, failure = entry.prepared.name, None
        if entry.chains and name not in batched and not plan.too_large:
            batched = run_in_batches(entry.chains, tensors, context)
        fused = 0
        if entry.group and name not in batched and not plan.too_large:
            fused = run_group(entry.group, tensors, context, running)
        if not fused and name not in batched:
            try:
                if name not in plan.too_large:
                    dead = entry.frees if budget.limit else entry.dead
                    tensors[name] = run_query(entry.prepared, tensors, context, running, dead)
            except MemoryLimitError as error:
                failure = error.with_traceback(None)
            if name not in tensors:
                return SlicedRun(plan, tensors, context).finish(name, failure)
        for _ in range(fused or 1):
            for dead_name in entries[number].frees:
                tensors.pop(dead_name, None)
            if progress is not None:
                progress.finish_query()
            number += 1
    if log:
        record_plan(plan, log)
