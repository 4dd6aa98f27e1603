"""Derivatives of loops, as loops.

Forward mode carries each tangent beside its value. For reverse mode the loop keeps a *history* of
its last states, and a second loop goes back through those, computing each pass again to transpose
it. If the history is used up before the first pass, the loop is run again from its start, up to
there. So any number of passes takes bounded memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from galley_mlir.gradients.cotangents import Cotangent, masked
from galley_mlir.gradients.masks import narrowest
from galley_mlir.gradients.supports import Supports
from galley_mlir.gradients.writer import Line, ProgramWriter, renamed
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Index, IndexValue, Literal, Map, walk
from galley_mlir.ir.gradient_operators import HISTORY
from galley_mlir.ir.input import Break, Carried, Loop, every_name, every_statement
from galley_mlir.ir.operators import (
    ADD,
    EQUAL,
    GREATER,
    INVERT,
    LESS,
    MAXIMUM,
    REMAINDER,
    SUBTRACT,
    WHERE,
)
from galley_mlir.ir.rearrangements import Gather

HISTORY_BYTES = 2**29
"""The most that a loop's history takes, where no memory limit says less."""

_MOST_STATES = 128
"""The length of the history of a loop whose number of passes is not known."""


class Walks(Protocol):
    """What a loop needs to differentiate its body: see `modes`."""

    writer: ProgramWriter
    known: Supports
    room: int

    def forward(
        self, keys: Sequence[str], results: Iterable[str], seeds: dict[str, str]
    ) -> None: ...

    def reverse(
        self, keys: Sequence[str], seeds: Sequence[tuple[str, Cotangent]], variables: Iterable[str]
    ) -> Mapping[str, Cotangent]: ...


def push_through(loop: Loop, tangents: dict[str, str], walks: Walks) -> None:
    """Add a copy of the loop that carries the tangents too."""
    writer, known = walks.writer, walks.known
    twin = _copy(_without_breaks(loop, writer), writer)
    known.learn([twin])
    writer.declare(twin.carried)
    pairs = [(x, y) for x, y in zip(loop.carried, twin.carried, strict=True) if _varies(y, known)]

    def tangent_of(name: str | None, like: str) -> str:
        return tangents[name] if name in tangents and name else writer.filled("(zeros)", 0, like)

    starts = [tangent_of(x.start, x.name) for _, x in pairs]
    tangents |= {x.name: writer.fresh(f"tangent({x.name})", x.name) for _, x in pairs}
    with writer.writing([]) as body:
        walks.forward([*map(writer.add, twin.body)], [x.next for _, x in pairs], tangents)
        nexts = [tangent_of(x.next, x.name) for _, x in pairs]
    added = [
        _carried(writer, tangents[x.name], start, next)
        for (_, x), start, next in zip(pairs, starts, nexts, strict=True)
    ]
    writer.add(replace(twin, carried=(*twin.carried, *added), body=tuple(writer.listed(body))))
    tangents |= {x.result: own.result for (x, _), own in zip(pairs, added, strict=True)}


def pull_through(
    key: str, ends: Mapping[str, Cotangent | None], walks: Walks
) -> Iterator[tuple[str, Cotangent]]:
    """Given the cotangents of a loop's results, terms of those of its starts and invariants."""
    writer, loop = walks.writer, walks.writer.statements[key]
    assert isinstance(loop, Loop)
    with writer.in_front_of(key):
        reversal = _Reversal(_without_breaks(loop, writer), walks)
        recording = reversal.recording(reversal.loop, None)
    writer.put(key, recording)
    count, *histories = (x.result for x in recording.carried[len(loop.carried) :])
    reversal.is_guarded = reversal.is_guarded or any(x.is_guarded for x in ends.values() if x)
    given = [ends[x.result] for x in reversal.varying] + [None] * len(reversal.invariants)
    sums = [
        term.name if term else writer.filled("(zeros)", 0, name)
        for term, name in zip(given, reversal.summed, strict=True)
    ]
    go_back = reversal.through_history if reversal.fits else reversal.through_all
    _, *sums = go_back(count, sums, histories)
    sources = [*(x.start for x in reversal.varying), *reversal.invariants]
    for source, name in zip(sources, sums, strict=True):
        if source is not None:
            yield source, Cotangent(name, reversal.is_guarded)


class _Reversal:
    """Writes the loops that go back through one without breaks."""

    def __init__(self, loop: Loop, walks: Walks) -> None:
        self.loop, self._walks, self._writer = loop, walks, walks.writer
        known = walks.known
        self.varying = [x for x in loop.carried if _varies(x, known)]
        unstarted = replace(loop, carried=tuple(x._replace(start=None) for x in loop.carried))
        self.invariants = known.varying_reads(unstarted)
        self.summed = [*(x.name for x in self.varying), *self.invariants]
        """The tensors whose cotangents are carried back."""
        self.is_guarded = any(map(_may_guard, every_statement(loop.body)))
        self._kept = [x for x in loop.carried if x.start is not None]
        size = sum(math.prod(x.shape) * x.dtype.itemsize for x in self._kept)
        most = _MOST_STATES if loop.passes is None else loop.passes
        self._length = max(min(most, max(walks.room // max(size, 1), 2)), 1)
        self.fits = loop.passes is not None and loop.passes <= self._length

    def recording(self, loop: Loop, histories: Sequence[str] | None) -> Loop:
        """The loop, also carrying a count of its passes and then a history of each value."""
        writer, kept = self._writer, [x for x in loop.carried if x.start is not None]
        writer.declare(loop.carried)
        slots = Index("slot", self._length)
        if histories is None:
            starts = (writer.read(x.start) for x in kept if x.start)
            histories = [writer.define(HISTORY, x, (slots, *x.indices)).name for x in starts]
        zero = writer.define("(count)", Literal(np.int64(0))).name
        count = writer.read(writer.fresh("(count)", zero))
        with writer.writing([]) as body:
            slot = writer.define("(slot)", apply(REMAINDER, count, self._length))
            following = writer.define("(count)", apply(ADD, count, 1))
            added = [_carried(writer, count.name, zero, following.name)]
            for x, start in zip(kept, histories, strict=True):
                value = writer.read(x.name)
                old = writer.read(writer.fresh(HISTORY, start), (slots, *value.indices))
                new = apply(WHERE, apply(EQUAL, IndexValue(slots), slot), value, old)
                written = writer.define(HISTORY, new, old.indices)
                added.append(_carried(writer, old.name, start, written.name))
        carried = (*loop.carried, *added)
        return replace(loop, carried=carried, body=(*loop.body, *writer.listed(body)))

    def through_history(self, count: str, sums: list[str], histories: list[str]) -> list[str]:
        """Undo the passes before `count` that the histories hold. Gives the new count and sums."""
        writer = self._writer
        least = apply(MAXIMUM, apply(SUBTRACT, writer.read(count), self._length), 0)
        first = writer.define("(first)", least)

        def step(count: str, *sums: str) -> list[str]:
            earlier = writer.define("(count)", apply(SUBTRACT, writer.read(count), 1))
            slot = writer.define("(slot)", apply(REMAINDER, earlier, self._length)).name
            return [earlier.name, *self._undo_pass(slot, sums, histories)]

        state = [count, *sums]
        return _repeat(writer, lambda x: apply(GREATER, x, first), step, state, self._length)

    def through_all(self, count: str, sums: list[str], histories: list[str]) -> list[str]:
        """Undo all passes, and fill the histories anew each time that they are used up."""
        writer, size = self._writer, 1 + len(sums)

        def is_before(count: str, end: str) -> str:
            return writer.define("(goes on)", apply(LESS, *map(writer.read, (count, end)))).name

        def step(*state: str) -> list[str]:
            undone = self.through_history(state[0], [*state[1:size]], [*state[size:]])
            again = self.recording(_copy(self.loop, writer), state[size:])
            count, *filled = again.carried[len(self.loop.carried) :]
            assert count.start is not None
            start = is_before(count.start, undone[0])
            with writer.writing([]) as tail:
                more = is_before(count.next, undone[0])
            goes_on = _carried(writer, writer.fresh(start, start), start, more)
            body = (*again.body, *writer.listed(tail))
            writer.add(Loop((*again.carried, goes_on), goes_on.name, body, again.passes))
            return [*undone, *(x.result for x in filled)]

        state = [count, *sums, *histories]
        return _repeat(writer, lambda x: apply(GREATER, x, 0), step, state, None)[:size]

    def _undo_pass(self, slot: str, sums: Sequence[str], histories: Sequence[str]) -> list[str]:
        """The sums before the pass whose state is in this slot, given those after it."""
        writer, known = self._writer, self._walks.known
        twin = _copy(self.loop, writer)
        twins = {x.name: y for x, y in zip(self.loop.carried, twin.carried, strict=True)}
        state = {}
        for x, history in zip(self._kept, histories, strict=True):
            one = Gather(((), *range(len(x.shape))), x.shape)
            name = state[twins[x.name].name] = writer.rearrange(x.name, one, history, slot)
            known[name], known.shapes[name] = known[x.name], x.shape
        keys = [writer.add(renamed(x, state)) for x in twin.body]
        known.learn(writer.listed(keys))
        own = [twins[x.name] for x in self.varying]
        seeds = [
            (state.get(x.next, x.next), Cotangent(y, self.is_guarded))
            for x, y in zip(own, sums, strict=False)
        ]
        variables = [*(state.get(x.name) for x in own), *self.invariants]
        terms = self._walks.reverse(keys, seeds, filter(None, variables))
        results = []
        for k, (variable, so_far) in enumerate(zip(variables, sums, strict=True)):
            is_invariant, old = k >= len(own), writer.read(so_far)
            if variable not in terms or variable is None:
                results.append(so_far if is_invariant else writer.filled("(zeros)", 0, so_far))
                continue
            mask = narrowest(known[variable].outside)
            term = masked(writer.read(terms[variable].name), mask, old.indices, writer)
            new = apply(ADD, old, term) if is_invariant else term
            results.append(writer.define(f"grad({self.summed[k]})", new, old.indices).name)
        return results


def _varies(carried: Carried, known: Supports) -> bool:
    return known[carried.name].varies


def _may_guard(statement: Line) -> bool:
    """Whether it may have a branch, whose zeros the cotangents of earlier passes then have."""
    nodes = walk(statement.expr) if hasattr(statement, "expr") else ()
    return any(
        isinstance(x, Map)
        and x.dtype.kind == "f"
        and (x.op.expand or x.op.name in ("where", "fmax", "fmin"))
        for x in nodes
    )


def _carried(writer: ProgramWriter, name: str, start: str | None, next: str) -> Carried:
    return Carried(name, start, next, writer.fresh(name, name), *writer.types[name][:2])


def _repeat(
    writer: ProgramWriter,
    holds: Callable[[Access], Expr],
    step: Callable[..., list[str]],
    starts: Sequence[str],
    passes: int | None,
) -> list[str]:
    """Add a loop that takes a `step` while the first value `holds`, and give the last values."""
    starts = [*starts, writer.define("(goes on)", holds(writer.read(starts[0]))).name]
    names = [writer.fresh(start, start) for start in starts]
    with writer.writing([]) as body:
        nexts = step(*names[:-1])
        nexts.append(writer.define("(goes on)", holds(writer.read(nexts[0]))).name)
    carried = [_carried(writer, *x) for x in zip(names, starts, nexts, strict=True)]
    writer.add(Loop(tuple(carried), names[-1], tuple(writer.listed(body)), passes))
    return [x.result for x in carried[:-1]]


def _copy(loop: Loop, writer: ProgramWriter) -> Loop:
    """The same loop, with new names for all that it defines."""
    twin = renamed(loop, {name: writer.fresh(name) for name in every_name([loop])})
    return replace(twin, carried=tuple(x._replace(label="") for x in twin.carried))


def _without_breaks(loop: Loop, writer: ProgramWriter) -> Loop:
    """The loop with all that follows a break as an inner loop, of one pass or none."""
    place = next((k for k, x in enumerate(loop.body) if isinstance(x, Break)), None)
    if place is None:
        return loop
    leaving = loop.body[place]
    assert isinstance(leaving, Break)
    writer.declare(loop.carried)
    with writer.writing([]) as keys:
        false = writer.define("(false)", Literal(np.False_)).name
        stays = writer.define(
            "(stays)", apply(INVERT, Access(leaving.condition, (), np.dtype(bool)))
        )

    def ends(values: Sequence[str]) -> tuple[str, ...]:
        """At a break, with the loop told not to go on."""
        pairs = zip(loop.carried, values, strict=True)
        return tuple(false if x.name == loop.goes_on else value for x, value in pairs)

    carried = [
        _carried(writer, writer.fresh(x.name, x.name), start, x.next)
        for x, start in zip(loop.carried, ends(leaving.values), strict=True)
    ]
    once = _carried(writer, writer.fresh("(stays)", false), stays.name, false)
    rest = tuple(
        Break(x.condition, (*ends(x.values), false)) if isinstance(x, Break) else x
        for x in loop.body[place + 1 :]
    )
    body = (*loop.body[:place], *writer.listed(keys), Loop((*carried, once), once.name, rest, 1))
    outer = tuple(x._replace(next=y.result) for x, y in zip(loop.carried, carried, strict=True))
    return replace(loop, carried=outer, body=body)
