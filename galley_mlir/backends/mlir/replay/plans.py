"""Records tapes for runs of a plan's entries."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from galley_mlir.backends.mlir.plan import Notes, PlanEntry, PreparedPlan
from galley_mlir.backends.mlir.replay.guards import whether_full
from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.recorder import Recorder
from galley_mlir.backends.mlir.replay.shelf import Key, Shelf
from galley_mlir.backends.mlir.replay.tape import Tape
from galley_mlir.backends.mlir.replay.values import Value
from galley_mlir.physical.fusion import MOST_MEMBERS
from galley_mlir.runtime.launch import costs
from galley_mlir.runtime.tapes.assembler import NotRecordableError
from galley_mlir.runtime.tapes.player import player
from galley_mlir.runtime.traits import Measure, full_traits, is_scanned_for_finite, traits_of

_MOST_QUERIES = 48
_MOST_ENTRIES = 2**16
"""A sparse result is copied out of a tape, and a large copy costs more than Python's launch."""


class Ran(NamedTuple):
    """What Python did from one entry of a plan, and the key of a tape that would start there."""

    number: int
    key: Key
    notes: Notes


def shelf_at(plan: PreparedPlan, start: int) -> Shelf:
    """The shelf for tapes from this entry on. It is made once the plan has run a few times."""
    shelf = plan.shelves.get(start)
    return shelf or plan.shelves.setdefault(start, Shelf(reads_of(_window(plan, start))))


def reads_of(entries: Sequence[PlanEntry]) -> dict[str, Measure]:
    """The tensors from before the entries, each with the closest look that any takes at it."""
    reads: dict[str, Measure] = {}
    for entry in entries:
        for name, measure in entry.prepared.measures:
            if measure is traits_of or name not in reads:
                reads[name] = measure
    for entry in entries:
        reads.pop(entry.prepared.name, None)
    return reads


def _window(plan: PreparedPlan, start: int) -> Sequence[PlanEntry]:
    return plan.entries[start : start + _MOST_QUERIES]


def record_plan(plan: PreparedPlan, log: Sequence[Ran]) -> None:
    """Cut a run of consecutive entries into tapes that are as long as can be, and keep them."""
    while log:
        # A step may look at all the entries of its group.
        last = log[0].number + _MOST_QUERIES - MOST_MEMBERS
        tape, length = _record(plan, [ran for ran in log if ran.number <= last])
        if tape is None and length:
            tape, _ = _record(plan, log[:length])
        first = plan.entries[log[0].number]
        is_worthwhile = length > 1 or first.prepared.scalars or first.group
        shelf_at(plan, log[0].number).keep(log[0].key, tape if is_worthwhile else None)
        log = log[max(length, 1) :]


def _hand_on(ledger: Ledger, value: Value) -> None:
    """Make a dense result ready to leave the tape: in an array of its own, with its traits."""
    shape, format, dtype, fill, given_sparse, _ = value.kind
    if shape:
        ledger.as_array(value.buffers[0])
    if not is_scanned_for_finite(shape, dtype):
        with contextlib.suppress(NotRecordableError):
            word = whether_full(ledger.tape, value) if shape else ledger.tape.constant(1)
            value.likely = word, full_traits(shape, dtype, fill, format, given_sparse)


def _record(plan: PreparedPlan, log: Sequence[Ran]) -> tuple[Tape | None, int]:
    """The tape of these entries, or else None and how many of them one could hold."""
    ledger = Ledger(_MOST_ENTRIES)
    recorder, reads = Recorder(ledger), shelf_at(plan, log[0].number).reads
    scope = {
        x: recorder.given(x, traits, how)
        for (x, how), traits in zip(reads, log[0].key, strict=True)
    }
    dropped: list[str] = []
    for length, (number, _, notes) in enumerate(log):
        ledger.mark_exit(number, scope, dropped)
        try:
            left, count = recorder.step(plan.entries[number:], notes, scope, {})
        except NotRecordableError:
            return None, length
        dropped += left
        if recorder.cost > costs.LONG:
            return None, length
    ledger.mark_exit(log[-1].number + count, scope, dropped)
    for value in scope.values():
        if value.source is None and value.constant is None and value.kind.format.is_dense:
            _hand_on(ledger, value)
    function = player()
    assert function is not None
    return ledger.finish(function), len(log)
