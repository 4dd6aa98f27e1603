"""Repeats the pass of a steady loop from a tape, which it records from a pass that it makes."""

from __future__ import annotations

from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.plan import Notes
from galley_mlir.backends.mlir.replay import rounds
from galley_mlir.backends.mlir.replay.shelf import Key, Shelf
from galley_mlir.backends.mlir.replay.tape import Tape
from galley_mlir.backends.mlir.run import run_plan
from galley_mlir.backends.mlir.run_query import Tensors
from galley_mlir.backends.rounds import Reindex, Round, Run
from galley_mlir.cache import BoundedCache
from galley_mlir.errors import OutOfRangeError
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.selection import rearrange_within
from galley_mlir.runtime.tapes.player import player
from galley_mlir.runtime.traits import blind_traits, traits_of
from galley_mlir.storage.storage import Storage

_SHELVES: BoundedCache[Any, Shelf] = BoundedCache(1024)
"""By a round, and by its contents, which later calls of a program have again."""


def repeat(round: Round, tensors: Tensors, context: Context, most: int) -> tuple[int, int]:
    """See `Backend.repeat`."""
    shelf = _SHELVES.get(round) or _SHELVES.keep(round, _shelf_for(round))
    if context.trace is not None or not all(
        type(tensors.get(x)) is Storage for x, _ in shelf.reads
    ):
        return 0, 0
    key = shelf.key(tensors)
    tape = shelf.tapes.get(key)
    if tape is None:
        return _record(round, shelf, key, tensors, context) if shelf.is_due(key) else (0, 0)
    if not _may_play(tape, tensors, context):
        return 0, 0
    (position, entry, is_miss), passes = tape.play(tensors, context.budget, most)
    shelf.note_play(key, tape, is_miss=is_miss and not passes)
    if entry is None:
        return passes, position
    run = round.steps[position]
    assert isinstance(run, Run)
    scope = {name: tensors[name] for name in run.inputs if name in tensors}
    for name in [name for name in tensors if name.startswith(rounds.INNER)]:
        scope[name.removeprefix(rounds.INNER)] = tensors.pop(name)
    run_plan(run.prepared, scope, context, entry)
    tensors.update({name: scope[name] for name in run.outputs})
    return passes, position + 1


def _shelf_for(round: Round) -> Shelf:
    contents = round.steps, round.carries
    return _SHELVES.get(contents) or _SHELVES.keep(contents, Shelf(rounds.reads_of_round(round)))


def _may_play(tape: Tape, tensors: Tensors, context: Context) -> bool:
    for name in tape.loaded:
        if len(tensors[name].values) > rounds.MOST_ENTRIES:
            return False
    if context.budget.limit and 2 * tape.nbytes > context.budget.room(2 * tape.nbytes):
        return False  # twice, for what is copied out of it
    return not tape.facts or tape.holds(tensors)


def _record(
    round: Round, shelf: Shelf, key: Key, tensors: Tensors, context: Context
) -> tuple[int, int]:
    """Make the steps of one pass in Python, and keep their tape unless a test ends it first."""
    notes: list[Notes] = []
    reindexed: dict[str, Traits] = {}
    for position, step in enumerate(round.steps):
        if isinstance(step, Reindex):
            if not _reindex(step, tensors, context):
                return 0, position
            reindexed[step.name] = blind_traits(tensors[step.name])
            continue
        if not isinstance(step, Run):
            if not step.holds(tensors[step.name]):
                return 0, position
            for name in step.frees:
                tensors.pop(name, None)
            continue
        for name, traits, is_measured in step.expects:
            if (traits_of if is_measured else blind_traits)(tensors[name]) is not traits:
                return 0, position
        scope = {name: tensors[name] for name in step.inputs}
        for name in step.frees:
            del tensors[name]
        run_plan(step.prepared, scope, context, notes=notes)
        tensors.update({name: scope[name] for name in step.outputs})
        del scope
    play = player()
    assert play is not None
    shelf.keep(key, rounds.record_round(round, shelf.reads, key, notes, reindexed, play))
    return 0, len(round.steps)


def _reindex(step: Reindex, tensors: Tensors, context: Context) -> bool:
    """Take the step, unless a key is out of range. The driver then words the error."""
    sources = [tensors[name] for name in step.inputs]
    try:
        tensors[step.name] = rearrange_within(context.budget, step.action, sources)
    except OutOfRangeError:
        return False
    context.budget.admit(tensors[step.name], step.name, sources)
    for name in step.frees:
        del tensors[name]
    return True
