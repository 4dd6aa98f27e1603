"""Runs a prepared plan's queries in order, and frees each intermediate after its last use."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakValueDictionary

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.groups import run_group
from galley_mlir.backends.mlir.plan import Notes, PlanEntry, PreparedPlan
from galley_mlir.backends.mlir.replay import shelf as shelves
from galley_mlir.backends.mlir.replay.plans import Ran, record_plan, shelf_at
from galley_mlir.backends.mlir.replay.shelf import Key, Shelf
from galley_mlir.backends.mlir.run_query import Running, Tensors, run_query
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.backends.mlir.slicing.stream import run_in_batches
from galley_mlir.errors import MemoryLimitError
from galley_mlir.physical.rewrites.comparisons import sets_one_place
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
    plan.runs += 1
    may_play = plan.may_replay and plan.runs > shelves.WARM_RUNS and notes is None
    may_play = may_play and not _is_watched(context)
    running: Running | None = None
    log: list[Ran] = []
    missed = -1  # the entry at which a tape has just stopped without doing anything
    while number < len(plan.entries):
        if may_play:
            shelf = plan.shelves.get(number) or shelf_at(plan, number)
            key = shelf.key(tensors)
            is_open = not log and number != missed
            if is_open and (stop := _play(shelf, key, tensors, context)) is not None:
                number, missed = stop, stop if stop == number else -1
                continue
            if log or (is_open and shelf.is_due(key)):
                log.append(Ran(number, key, []))
        running = running or Running(plan, WeakValueDictionary() if plan.may_repeat else None)
        if notes is not None:
            notes.append([])
        running.notes = notes[-1] if notes else log[-1].notes if log else None
        if not (count := _step(plan, number, tensors, context, running)):
            return
        _leave(plan.entries[number : number + count], tensors)
        number += count
    if log:
        record_plan(plan, log)


def _is_watched(context: Context) -> bool:
    return context.budget.tallies or context.trace is not None or PROGRESS.get() is not None


def _play(shelf: Shelf, key: Key, tensors: Tensors, context: Context) -> int | None:
    """Play the tape for these tensors, if there is one, and give the entry that it stops at."""
    tape = shelf.tapes.get(key)
    if tape is None or (tape.facts and not tape.holds(tensors)):
        return None
    stop, _ = tape.play(tensors, context.budget)
    if (is_miss := stop != tape.exits[-1].place) or tape.misses:
        shelf.note_play(key, tape, is_miss=is_miss)
    return stop


def _step(
    plan: PreparedPlan, number: int, tensors: Tensors, context: Context, running: Running
) -> int:
    """Run an entry with any that go in its batches or its kernel, and say how many that makes.

    It gives 0 if the entry did not fit, and the whole rest of the plan has run in slices.
    """
    entry, failure = plan.entries[number], None
    name = entry.prepared.name
    if not plan.too_large:
        if entry.chains and (batched := run_in_batches(entry.chains, tensors, context)):
            return len(batched)
        if entry.group and (count := run_group(entry.group, tensors, context, running)):
            return count
    if name not in plan.too_large:
        # Under a limit, a sliced run may start again from the plan's inputs. That is not worth
        # copying a whole tensor to set one place.
        keeps_inputs = context.budget.limit and not sets_one_place(entry.prepared.query.body)
        dead = entry.frees if keeps_inputs else entry.dead
        try:
            tensors[name] = run_query(entry.prepared, tensors, context, running, dead)
            return 1
        except MemoryLimitError as error:
            failure = error.with_traceback(None)
    SlicedRun(plan, tensors, context).finish(name, failure)
    return 0


def _leave(entries: Sequence[PlanEntry], tensors: Tensors) -> None:
    """Free what is dead after these entries, and count them as done."""
    progress = PROGRESS.get()
    for entry in entries:
        for name in entry.frees:
            tensors.pop(name, None)
        if progress is not None:
            progress.finish_query()
