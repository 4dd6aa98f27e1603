"""Records one pass of a steady loop as a tape that goes round by itself."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from galley_mlir.backends.mlir.plan import Notes
from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.plans import reads_of
from galley_mlir.backends.mlir.replay.recorder import Recorder, Scope
from galley_mlir.backends.mlir.replay.reindexing import record_reindexing
from galley_mlir.backends.mlir.replay.shelf import Key
from galley_mlir.backends.mlir.replay.tape import Tape
from galley_mlir.backends.mlir.replay.values import Value
from galley_mlir.backends.rounds import Reindex, Round, Run, Test
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.tapes.assembler import NotRecordableError
from galley_mlir.runtime.tapes.player import Play
from galley_mlir.runtime.traits import Measure, blind_traits, traits_of
from galley_passes.tape_codes import Code

MOST_ENTRIES = 2**18
"""The room for each sparse tensor in a loop's tape."""

_NANOSECONDS = 20_000_000
"""After this long a tape stops at the end of its pass, for an interrupt or a progress bar."""

INNER = "\0"
"""Marks a name in the scope of the plan that a guard cut short."""


class Resumption(NamedTuple):
    """Where a loop's tape stopped: before a step of the round, or before an entry of its plan."""

    position: int
    entry: int | None = None
    is_miss: bool = False
    """Whether a guard failed, and not one of the loop's own tests."""


def changing_names(round: Round) -> set[str]:
    return {name for source, name in round.carries if source != name}


def reads_of_round(round: Round) -> dict[str, Measure]:
    """What a pass starts from. Those that change are keyed by their formats, and then guarded."""
    reads: dict[str, Measure] = {name: blind_traits for _, name in round.carries}
    made: set[str] = set()
    for step in round.steps:
        if isinstance(step, Run):
            found = dict.fromkeys(step.inputs, blind_traits) | reads_of(step.prepared.entries)
        elif isinstance(step, Reindex):
            found = dict.fromkeys(step.inputs, blind_traits)
        else:
            found = {step.name: blind_traits}
        for name in found.keys() - made - changing_names(round):
            reads[name] = traits_of if reads.get(name) is traits_of else found[name]
        made.update(() if isinstance(step, Test) else step.outputs)
    return {source: blind_traits for source, _ in round.carries if source not in made} | reads


def record_round(
    round: Round,
    reads: Sequence[tuple[str, Measure]],
    key: Key,
    notes: list[Notes],
    reindexed: Mapping[str, Traits],
    play: Play,
) -> Tape | None:
    """The tape of a pass that Python has just made, given the notes of each entry in turn, and
    the traits of what it has re-indexed."""
    try:
        return _RoundRecorder(round, reads, key).record(iter(notes), reindexed, play)
    except NotRecordableError:
        return None


class _RoundRecorder:
    def __init__(self, round: Round, reads: Sequence[tuple[str, Measure]], key: Key) -> None:
        self.round, self.ledger = round, Ledger(MOST_ENTRIES)
        self.tape, self.recorder = self.ledger.tape, Recorder(self.ledger)
        self.tensors: Scope = {}
        self.state: Scope = {}
        changing = changing_names(round)
        for (name, measure), traits in zip(reads, key, strict=True):
            value = self.tensors[name] = self.recorder.given(name, traits, measure)
            if name in changing:
                if traits.persistent and traits.shape:
                    raise NotRecordableError
                self.tensors[name] = self.state[name] = self._loaded(value)
        self.given = tuple(self.tensors)

    def _loaded(self, given: Value) -> Value:
        """A carried value in the tape's own memory."""
        ledger, kind = self.ledger, given.kind
        if not kind.shape:
            return Value(kind, ledger.passed(given).words)
        if kind.format.is_dense:
            value = ledger.dense(kind)
            value.buffers[0].seed = given.source
            ledger.as_array(value.buffers[0])
            return value
        value, body = ledger.listed(kind), self.tape.body
        self.tape.body = self.tape.setup
        self._copy_listed(ledger.passed(given), value)
        self.tape.body = body
        return value

    def record(self, notes: Iterator[Notes], reindexed: Mapping[str, Traits], play: Play) -> Tape:
        tape, passes = self.tape, self.tape.word()
        started = tape.once(Code.CLOCK, time.CLOCK_MONOTONIC)
        for position, step in enumerate(self.round.steps):
            self._mark(Resumption(position, None, not isinstance(step, Test)))
            if isinstance(step, Test):
                self._test(step)
            elif isinstance(step, Reindex):
                self._reindex(step, reindexed[step.name])
            else:
                self._run(step, position, notes)
        self._mark(Resumption(len(self.round.steps), None, True))
        swaps = self._carry()
        self.ledger.keep(self.state.values())
        self.tensors = {x: y for x, y in self.tensors.items() if x in self.given} | self.state
        self._mark(Resumption(0))
        tape.emit(Code.ADD, passes, passes, tape.constant(1))
        tape.guard(tape.compute(Code.LESS, passes, self.ledger.most), 1, 1)
        now = tape.compute(Code.CLOCK, time.CLOCK_MONOTONIC)
        tape.guard(tape.compute(Code.SUBTRACT, now, started), 0, _NANOSECONDS)
        finished = self.ledger.finish(play, repeats=True)
        finished.counter, finished.swaps = passes, swaps
        finished.loaded = tuple(x for x, y in self.state.items() if not y.kind.format.is_dense)
        return finished

    def _mark(self, place: Resumption, inner: Scope | None = None) -> None:
        alive = self.tensors | {INNER + x: y for x, y in (inner or {}).items() if not y.source}
        self.ledger.mark_exit(place, alive, (x for x in self.given if x not in self.tensors))

    def _test(self, test: Test) -> None:
        value = self.ledger.passed(self.tensors[test.name])
        if value.kind.shape and value.kind.format.is_dense:
            raise NotRecordableError
        self.tape.guard(value.count if value.kind.shape else value.words[0], test.low, test.high)
        for name in test.frees:
            self.tensors.pop(name, None)

    def _reindex(self, step: Reindex, traits: Traits) -> None:
        sources = [self.tensors[name] for name in step.inputs]
        self.tensors[step.name] = record_reindexing(self.ledger, step.action, sources, traits)
        self._free(step.frees)

    def _free(self, names: Sequence[str]) -> None:
        for name in names:
            if self.tensors.pop(name).source:
                raise NotRecordableError

    def _run(self, run: Run, position: int, notes: Iterator[Notes]) -> None:
        for name, traits, is_measured in run.expects:
            self.recorder.expect(
                self.tensors[name], traits, traits_of if is_measured else blind_traits
            )
        scope = {name: self.tensors[name] for name in run.inputs}
        self._free(run.frees)
        number, entries = 0, run.prepared.entries
        while number < len(entries):
            self._mark(Resumption(position, number, True), scope)
            number += self.recorder.step(entries[number:], next(notes, []), scope, self.tensors)[1]
        self.tensors |= {name: scope[name] for name in run.outputs}

    def _carry(self) -> bool:
        """Make the next values the carried ones, and say whether arrays change places for that."""
        tape, ledger = self.tape, self.ledger
        moves: list[tuple[int, int]] = []
        lists: list[tuple[Value, Value]] = []
        claimed = {buffer for value in self.state.values() for buffer in value.buffers}
        has_swaps = False
        for source, name in self.round.carries:
            if source == name:
                continue
            old, new = self.state[name], ledger.passed(self.tensors[source])
            if new.kind != old.kind:
                raise NotRecordableError
            if not old.kind.shape:
                moves += zip(old.words, new.words, strict=True)
                old.fill = new.fill if new.constant is None else new.constant.fill
            elif not old.kind.format.is_dense:
                tape.guard(new.count, 0, old.buffers[0].count)
                if not claimed.isdisjoint(new.buffers):
                    new = self._copy_listed(new, ledger.listed(new.kind))
                lists.append((new, old))
            elif new.buffers != old.buffers:
                if not new.buffers or new.buffers[0] in claimed:
                    copy = ledger.dense(new.kind)
                    size = tape.constant(copy.buffers[0].nbytes)
                    tape.emit(Code.COPY, copy.words[0], new.words[0], size)
                    new = copy
                claimed.update(new.buffers)
                ledger.as_array(new.buffers[0])
                moves += [(old.words[0], new.words[0]), (new.words[0], old.words[0])]
                has_swaps = True
        for new, old in lists:
            self._copy_listed(new, old)
        held = [tape.compute(Code.MOVE, source) for _, source in moves]
        for (target, _), word in zip(moves, held, strict=True):
            tape.emit(Code.MOVE, target, word)
        return has_swaps

    def _copy_listed(self, source: Value, target: Value) -> Value:
        tape = self.tape
        words = source.words[0], *source.words[-2:]
        for number, (buffer, word) in enumerate(zip(target.buffers, words, strict=True)):
            size = tape.constant(buffer.nbytes)
            if number != 1:  # all but the positions are as long as the entries are many
                size = tape.compute(
                    Code.MULTIPLY, source.count, tape.constant(buffer.dtype.itemsize)
                )
            tape.emit(Code.COPY, buffer.word, word, size)
        tape.emit(Code.MOVE, target.count, source.count)
        return target
