"""Runs loops over slices, and stops one that would waste minutes on the slicing itself.

A loop's pace is looked at from time to time. A bad pace may come from a few heavy rows, so a survey
then runs some slices at places spread over the rest of the loop, and scales their waste up. The
loop is stopped if the survey agrees, or once it has really wasted all that it is allowed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from galley_mlir.backends.mlir.slicing.waste import wasted
from galley_mlir.backends.mlir.slicing.width import SliceWidth
from galley_mlir.errors import MemoryLimitError
from galley_mlir.storage.storage import Storage

_FIRST_LOOK = 0.2  # seconds of waste after which a loop's pace is first looked at
_MOST_REDONE = 4.0  # seconds: a slice that has wasted more is not given up for a survey
_SLICES_A_SAMPLE, _SECONDS_A_SAMPLE = 6, 0.15
_UNSEEN_GAIN = 8  # the factor that wider slices might have saved, in a sample that ran out of time
_EVEN_STRETCHES, _GROWING_STRETCHES = 4, 6  # how many of each `_stretches` makes
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass
class Cursor:
    """A loop's coordinates, those that it has yet to cover, and the width of its next slice."""

    whole: range
    rest: range
    width: SliceWidth

    @property
    def span(self) -> range:
        return self.rest[: self.width.value]


NextSlice: TypeAlias = Callable[[Cursor], Storage | None]
"""Runs a slice and moves the cursor past it. Only in a survey may it have no result."""


class TooManySlicesError(Exception):
    """A loop would waste more than it is allowed."""


class SampledError(Exception):
    """A survey has met an inner loop, and has charged that loop's waste instead of running it."""


class _SurveyDueError(Exception):
    """Unwinds to the outermost loop, which will run the interrupted slice again."""


class Surveyor:
    """Runs the loops of one call. Each outermost one may waste `allowed` seconds."""

    def __init__(self, allowed: float) -> None:
        self.waste = 0.0  # seconds, of the outermost loop so far and the loops within it
        self.is_surveying = False
        self._allowed = allowed
        self._next_look = math.inf
        self._last_look = (0.0, 0.0)  # the waste then, and the share of the loop that was done
        self._recent: list[tuple[float, range]] = []
        """The waste and the span of each outermost slice since the last look."""
        self._before_slice = 0.0  # the waste when the present outermost slice began
        self._sample_time = 0.0  # the seconds that the present sample has left
        self._running: list[Cursor] = []
        self._places = (k * _GOLDEN_RATIO % 1 for k in itertools.count(1))

    def charge(self, time: float, room: float) -> None:
        """Count the time that slicing adds to one attempt at a slice, which has `room` bytes."""
        self.waste += wasted(time, room)
        if self.is_surveying:
            self._sample_time -= time
        elif self.waste > self._next_look and self._running:
            self._look_at_pace()

    def results(self, next_slice: NextSlice, whole: range) -> Iterator[Storage]:
        """Each slice's result in order. Raises `TooManySlicesError`."""
        if self.is_surveying:
            start = whole.start + int(next(self._places) * len(whole))
            before, rate = self.waste, self._sample(next_slice, whole, start, is_inner=True)
            self.waste = before + rate * len(whole)
            raise SampledError
        cursor, is_outermost = Cursor(whole, whole, SliceWidth(len(whole))), not self._running
        if is_outermost:
            self.waste, self._next_look, self._last_look = 0.0, _FIRST_LOOK, (0.0, 0.0)
            self._recent.clear()
        while cursor.rest:
            if is_outermost:
                self._before_slice = self.waste
            try:
                yield self._run(next_slice, cursor)
                continue
            except _SurveyDueError:
                if not is_outermost:
                    raise
            self._recent.append((self.waste - self._before_slice, cursor.span))
            if self.waste > self._allowed or self._survey_agrees(next_slice, cursor):
                raise TooManySlicesError
            self.waste = self._before_slice
            self._recent.clear()

    def _run(self, next_slice: NextSlice, cursor: Cursor) -> Storage:
        start = cursor.rest.start
        self._running.append(cursor)
        try:
            result = next_slice(cursor)
        finally:
            self._running.pop()
        if not self._running and self.waste:
            self._recent.append((self.waste - self._before_slice, range(start, cursor.rest.start)))
        assert result is not None
        return result

    def _look_at_pace(self) -> None:
        """Call for a survey if the loop, going on as it has lately, would pass its allowance."""
        done, share = 0.0, 1.0
        for cursor in self._running:
            done += share * (1 - len(cursor.rest) / len(cursor.whole))
            share *= len(cursor.span) / len(cursor.whole)
        (earlier_waste, earlier_done), self._last_look = self._last_look, (self.waste, done)
        left = max(self._allowed - self.waste, self._allowed / 4)
        self._next_look = self.waste + min(3 * self.waste, left)
        is_slow = (self.waste - earlier_waste) * (1 - done) > left * (done - earlier_done)
        may_stop = self.waste > self._allowed or self.waste - self._before_slice < _MOST_REDONE
        if is_slow and may_stop:
            raise _SurveyDueError
        self._recent.clear()

    def _survey_agrees(self, next_slice: NextSlice, cursor: Cursor) -> bool:
        """Whether samples of the loop's rest waste more than a whole loop is allowed."""

        def rate_at(start: int) -> float:
            self._sample_time = _SECONDS_A_SAMPLE
            try:
                return self._sample(next_slice, cursor.whole, start)
            except MemoryLimitError:  # not even a slice of width one fits there
                return math.inf

        is_early = self.waste < 2 * _FIRST_LOOK  # the widths may not have settled
        self.is_surveying = True
        try:
            factor = 1.0 if is_early else self._underestimate(rate_at)
            wastes = [0.0]
            for stretch in _stretches(cursor):
                wastes = sorted([*wastes, rate_at(stretch[len(stretch) // 2]) * len(stretch)])
                # The largest counts as the next one, since it may have hit a lone heavy spot.
                if (sum(wastes[:-1]) + wastes[-2]) * factor > self._allowed:
                    return True
        finally:
            self.is_surveying = False
        return False

    def _underestimate(self, rate_at: Callable[[int], float]) -> float:
        """The factor by which samples miss the recent slices' waste, capped by the evidence."""
        recent = self._recent
        evidence = max(len(recent), self.waste / _FIRST_LOOK)
        sampled = max(map(rate_at, {recent[0][1].start, recent[len(recent) // 2][1].start}))
        usual = sorted(recent, key=lambda each: each[0])[:-1] or recent
        real = sum(waste for waste, _ in usual) / sum(len(span) for _, span in usual)
        return max(min(real / sampled, evidence), 1) if sampled else 1

    def _sample(
        self, next_slice: NextSlice, whole: range, start: int, *, is_inner: bool = False
    ) -> float:
        """Run a few slices from `start` on, and return their least waste for a coordinate.

        Loops within loops multiply the slices, so those in the middle stop when time is up.
        """
        width = SliceWidth(len(whole))
        rates: list[float] = []
        for part in (range(start, whole.stop), range(whole.start, start)):
            cursor = Cursor(whole, part, width)
            while cursor.rest and len(rates) < _SLICES_A_SAMPLE:
                before, left = self.waste, len(cursor.rest)
                has_loops = next_slice(cursor) is None
                rates.append((self.waste - before) / (left - len(cursor.rest)))
                if is_inner and has_loops and self._sample_time < 0:
                    return min(rates) / _UNSEEN_GAIN
        return min(rates)


def _stretches(cursor: Cursor) -> list[range]:
    """Divide the loop's rest, longest first. Short ranges lie near the cursor, where skew shows."""
    rest = cursor.rest
    nearest = min(_SLICES_A_SAMPLE * cursor.width.value / len(rest), 1)
    shares = {k / _EVEN_STRETCHES for k in range(_EVEN_STRETCHES)}
    shares |= {nearest ** (k / _GROWING_STRETCHES) for k in range(1, _GROWING_STRETCHES + 1)}
    edges = sorted({int(share * len(rest)) for share in shares} | {len(rest)})
    pieces = (rest[start:stop] for start, stop in itertools.pairwise(edges))
    return sorted(pieces, key=len, reverse=True)
