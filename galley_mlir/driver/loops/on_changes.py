"""Makes a loop's passes on the changes alone, and hands back to the written body where it must.

A pass alters the state only in its last step. So if a test fails before that, the pass is simply
made again in another way: at every entry after a scalar has changed, and else as it was written.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.rounds import Run, Test
from galley_mlir.driver.loops.changes_course import Body, Course, choose_course
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.stages import Looping
from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import MAXIMUM, MINIMUM
from galley_mlir.logical.changes.flow import Update
from galley_mlir.logical.changes.start import offers_at_rest
from galley_mlir.logical.changes.wording import summary
from galley_mlir.logical.changes.writer import BROKEN, SHIFTED, Rescan, Route
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.storage import Storage

Tensors = dict[str, Storage]

_MOST_CROWDED = 2
"""After so many passes in a row with crowded changes, the written body takes over for a while."""
_CROWDED_PATIENCE = 4
"""That while is so many times longer than after another failure, since such a try costs more."""


class Advance(NamedTuple):
    """What `OnChanges.advance` did."""

    passes: int
    values: list[Storage | None] | None = None
    """If a `Break` was hit: the value of each carried name."""
    wait: int = 0
    """How many passes the written body is to make next."""


def on_changes(
    stage: Looping, inputs: Mapping[str, Storage], runner: Runner, raw: Collection[str] = ()
) -> OnChanges | None:
    """The passes on changes for one run of a loop, if it has any.

    The `raw` inputs are persistent for this run alone, so a second layout of one is paid in full.
    """
    found = choose_course(stage, inputs, runner.context)
    return None if isinstance(found, str) else OnChanges(*found, inputs, runner, raw)


def describe_changes(
    stage: Looping, inputs: Mapping[str, Any], context: Context
) -> tuple[str, tuple[LogicalQuery, ...]]:
    """A sentence on what a loop does on changes or why it does not, and the queries of a push."""
    found = choose_course(stage, inputs, context)
    if isinstance(found, str):
        return f"Each pass is made in full, since {found}.", ()
    push = found[0].push
    return summary(found[0].flow), push.find.queries + push.commit.queries


class OnChanges:
    """One run of a loop. Its own tensors stand among the loop's while it makes the passes."""

    def __init__(
        self,
        course: Course,
        is_dense: bool,
        inputs: Mapping[str, Storage],
        runner: Runner,
        raw: Collection[str],
    ) -> None:
        self._course, self._is_dense, self._runner = course, is_dense, runner
        self._invariants = {name: inputs[name] for name in course.invariants}
        # A push is too short to share among threads.
        options, formats = course.on_one_thread, course.formats
        self._context = replace(
            runner.context, options=options, formats=formats, blind=True, trace=None
        )
        is_raw = any(name in raw for name in course.invariants if inputs[name].shape[1:])
        self._large = large = course.large_route(is_dense=is_dense, has_layouts=not is_raw)
        entries = sum(len(x.values) for x in self._invariants.values())
        self._large_from = 0 if large is Route.PUSH else course.large_from(large, entries)
        self._is_entered, self._scan = False, course.first_scan
        self._before: Tensors | None = None
        """The offering tensors as they were before the last written pass."""
        self._patience, self._crowded = 1, 0

    def advance(self, tensors: Tensors, most: int) -> Advance:
        """Make up to `most` passes, or say how many the written body must make first."""
        has_waited = self._before is not None
        if not (self._is_entered or self._enter(tensors)):
            return self._back_off(tensors, 0) if has_waited else self._hand_back(tensors, 0, 1)
        course, backend, context = self._course, self._runner.backend, self._context
        route, large = Route.PUSH, self._large
        if large is not Route.PUSH and tensors[course.last_change].stored >= self._large_from:
            if large is None:
                return self._back_off(tensors, 0)
            route, context = large, replace(context, options=self._runner.context.options)
        body = course.body(self._scan, route, self._large_from, backend, context)
        most = most if self._scan is course.usual_scan else 1
        made, position = backend.repeat(body.round, tensors, context, most)
        if made:
            self._scan, self._crowded = course.usual_scan, 0
            if position <= body.first:
                return Advance(made)
        return self._finish_pass(body, max(position, body.first), tensors, made, context)

    def close(self, tensors: Tensors) -> None:
        """End the run. An inner loop leaves its totals for the next time that it is entered."""
        course, memo = self._course, self._context.memo
        if self._is_entered and course.kept and memo is not None:
            basis = {name: self._invariants[name] for name in course.kept_for}
            memo[course] = basis, {name: tensors[name] for name in course.kept}
        self._leave(tensors)

    def _finish_pass(
        self, body: Body, position: int, tensors: Tensors, made: int, context: Context
    ) -> Advance:
        round, breaks, is_crowded = body.round, dict(self._course.flow.breaks), False
        for step in round.steps[position:]:
            assert isinstance(step, Run | Test)
            if isinstance(step, Run):
                self._run(step, tensors, context)
            elif step.holds(tensors[step.name]):
                continue
            elif step.name == SHIFTED:
                self._scan = Rescan.SCALARS
                return Advance(made)
            elif step.name == BROKEN:
                return self._back_off(tensors, made)
            elif step.name in breaks:
                return Advance(made, self._values_at(breaks[step.name], body, tensors, context))
            else:
                is_crowded = True
        tensors.update([(name, tensors[source]) for source, name in round.carries])
        for name in round.spent:
            tensors.pop(name, None)
        self._scan, self._crowded = self._course.usual_scan, self._crowded + 1 if is_crowded else 0
        if self._crowded >= _MOST_CROWDED:
            self._patience *= _CROWDED_PATIENCE
            return self._back_off(tensors, made + 1)
        return Advance(made + 1)

    def _run(self, step: Run, tensors: Tensors, context: Context) -> None:
        scope = {name: tensors[name] for name in step.inputs}
        for name in step.frees:
            del tensors[name]
        self._runner.backend.run(step.prepared, scope, context)
        for name in step.outputs:
            tensors[name] = scope[name]

    def _values_at(
        self, names: tuple[str, ...], body: Body, tensors: Tensors, context: Context
    ) -> list[Storage | None]:
        """The values with which a `Break` leaves: some from before this pass, and some after."""
        found = {name: tensors[name] for name in names if name in tensors}
        commit = body.round.steps[-1]
        assert isinstance(commit, Run)
        self._run(commit, tensors, context)
        tensors.update((name, tensors[f"{name}$next"]) for name in commit.frees)
        return [found.get(name) or tensors.get(name) for name in names]

    def _back_off(self, tensors: Tensors, made: int) -> Advance:
        """Give way for twice as long each time, so that failed tries cost little in all."""
        self._leave(tensors)
        self._patience *= 2
        return self._hand_back(tensors, made, self._patience // 2)

    def _hand_back(self, tensors: Tensors, made: int, wait: int) -> Advance:
        names = [update.old.name for update in self._course.offering]
        is_next = wait == 1 and all(type(tensors.get(name)) is Storage for name in names)
        self._before = {name: tensors[name] for name in names} if is_next else None
        return Advance(made, None, wait)

    def _leave(self, tensors: Tensors) -> None:
        self._is_entered, self._crowded = False, 0
        for name in self._course.own:
            tensors.pop(name, None)

    def _enter(self, tensors: Tensors) -> bool:
        """Set up the first changes and the kept totals, unless a written pass must come first."""
        course, before, self._before = self._course, self._before, None
        if any(type(tensors.get(read.name)) is not Storage for read in course.state):
            return False
        if from_scalars := before is None:
            may_start = self._patience == 1 or not course.offering
            if not may_start or (before := self._backgrounds(tensors)) is None:
                return False
        tensors.update(self._invariants)
        for name in (read.name for read in course.state if self._is_dense):
            tensors[name] = self._dense(tensors[name])
        if course.offering:
            for name, tensor in before.items():
                tensors[f"{name}$before"] = self._dense(tensor) if self._is_dense else tensor
            entry = course.entry(from_scalars, self._runner.backend, self._context)
            self._run(entry, tensors, self._context)
            for name in before:
                del tensors[f"{name}$before"]
            if BROKEN in entry.outputs and tensors[BROKEN].values[0]:
                self._leave(tensors)
                return False
        if course.kept:
            tensors.update(self._remembered() or self._computed_totals(tensors))
        given = tuple(name for name, x in self._invariants.items() if x.given_sparse)
        for name in course.come_from_sparse(given):
            if (x := tensors.get(name)) is not None and not x.given_sparse:
                tensors[name] = Storage(x.shape, x.format, x.levels, x.values, x.fill, True)
        self._is_entered, self._scan = True, course.first_scan
        return True

    def _backgrounds(self, tensors: Tensors) -> Tensors | None:
        """Each absorbing tensor's worst value, if a state of those alone would be at rest."""
        course = self._course
        values: dict[str, Scalar] = {}
        for name, update in course.flow.updates.items():
            if update.absorbs:
                values[name] = self._worst(update, tensors[name])
                if values[name] is None:
                    return None
        values |= {name: self._invariants[name].values[0] for name in course.scalars}
        key = tuple(value.tobytes() for value in values.values())
        known = course.offers.get(key)
        (offers,) = known or course.offers.keep(key, (offers_at_rest(course.flow, values),))
        if offers is None or not all(
            offer.is_absorbed(lambda name: self._invariants[name].bounds) for offer in offers
        ):
            return None
        names = (update.old.name for update in course.offering)
        return {name: dense_storage(np.array(values[name]), None, False) for name in names}

    def _worst(self, update: Update, tensor: Storage) -> Scalar | None:
        op = update.absorbs[0].op
        worst = identity(op, tensor.dtype)
        if op in (MINIMUM, MAXIMUM):
            low, high, nan = tensor.bounds
            worst = None if nan else tensor.dtype.type(high if op == MINIMUM else low)
        is_sparse = worst is not None and same_value(worst, tensor.fill)
        return worst if self._is_dense or is_sparse else None

    def _dense(self, tensor: Storage) -> Storage:
        if tensor.format.is_dense:
            return tensor
        budget, format = self._context.budget, dense_format(len(tensor.shape))
        budget.require(tensor.layout_bytes(format), "The state of a loop")
        return budget.hold(tensor.converted(format))

    def _remembered(self) -> Tensors | None:
        """The kept tensors of the last run of this loop, if they are of the same invariants."""
        basis, kept = (self._context.memo or {}).pop(self._course, ({}, None))
        for name, then in basis.items():
            now = self._invariants[name]
            if then is not now and (now.shape or then.values.tobytes() != now.values.tobytes()):
                return None
        return kept

    def _computed_totals(self, tensors: Tensors) -> Tensors:
        scope = dict(tensors)
        replace(self._runner, reports=None).run(self._course.keeping, scope)
        return {name: self._dense(scope[name]) for name in self._course.kept}
