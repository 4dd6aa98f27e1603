"""Decides whether a loop works on changes, and prepares the passes that do."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected
from galley_mlir.backends.options import Options
from galley_mlir.backends.rounds import Round, Run, Test
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.loops.hoist import inputs_of
from galley_mlir.driver.stages import Looping, cut
from galley_mlir.ir.algebra import annihilates
from galley_mlir.ir.expr import Access, Index, Literal, Map, accesses, walk
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.operators import BOOL
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.logical.analysis.terms import names_read
from galley_mlir.logical.changes.absorb import absorb
from galley_mlir.logical.changes.classify import classify
from galley_mlir.logical.changes.flow import NotOnChanges, Pattern, read_flow
from galley_mlir.logical.changes.offers import offering
from galley_mlir.logical.changes.plans import plan_entry, plan_pass
from galley_mlir.logical.changes.start import Offer
from galley_mlir.logical.changes.writer import BROKEN, SHIFTED, Rescan, Route
from galley_mlir.storage.storage import Storage

LEAST_ENTRIES = 4096
"""A loop over fewer entries does not repay the further kernels."""
_FEW_PASSES = 3
DENSE_ROOM = 16
"""State is made dense if it then has at most this many times the entries of the loop's inputs."""
_COPIES = 6
"""How many times its own bytes dense state may need, with its changes and workspaces."""

PULL_ABOVE = 0.3
"""The share of a tensor's entries from which a change is pulled, and not pushed."""
MASKED_PULL_ABOVE = 4.0
"""The same times the length of a row, for booleans. Their pull leaves out settled entries and stops
at the first term, so it costs by the rows, where a push costs by their entries."""
CROWDED_ABOVE = 0.2
"""The share from which a change that cannot be pulled costs more than the written pass."""
ALWAYS_PUSHED = 2048
"""A change of so few entries is pushed in less time than it takes to change bodies."""
ALWAYS_SCANNED = 2**16
"""Up to so many entries, evaluating a formula at all of them costs less than changing bodies."""

_COURSES: BoundedCache[Any, Course | str] = BoundedCache(1024)


@dataclass(frozen=True)
class Body:
    """A pass on changes, ready to run."""

    round: Round
    first: int
    """The position of its first plan. The tests ahead of that tell whether this body is due."""


class Course:
    """All that is known of a loop on changes before it is entered. Bodies are made when needed."""

    def __init__(self, stage: Looping, patterns: Mapping[str, Pattern], options: Options) -> None:
        self.loop, self.on_one_thread = stage.statement, replace(options, threads=1)
        self.flow = flow = absorb(read_flow(self.loop, stage.definitions, patterns))
        classify(flow)
        self.push = push = plan_pass(flow)
        self.offering = offering(flow)
        self.last_change = f"{self.offering[0].old.name}$last" if self.offering else ""
        self.state = [x.old for x in flow.updates.values() if x.indices]
        self.kept = tuple(query.name for query in push.kept)
        self.keeping = cut(push.kept, self.kept)
        """The stages that compute the kept tensors at first."""
        sizes = [(x.indices, x.dtype) for x in self.state]
        sizes += [(x.indices, x.expr.dtype) for x in push.kept]
        self.largest = max((_size(indices) for indices, _ in sizes), default=0)
        self.dense_bytes = sum(_size(indices) * dtype.itemsize for indices, dtype in sizes)
        absorbed = [x.term for update in flow.updates.values() for x in update.absorbs]
        self.needs_dense = any(query.indices for query in push.kept) or any(
            term.dtype != BOOL and len(flow.changing(term)) > 1 for term in absorbed
        )
        read = {x.name for formula in flow.formulas() for x in accesses(formula)}
        self.invariants = tuple(name for name in stage.inputs if name in read)
        summed = (query for query in push.kept if query.name in flow.totals)
        self.kept_for = {x.name for q in summed for x in accesses(q.expr)} & set(self.invariants)
        """The invariants for which alone the kept totals are right."""
        scalars = (x.name for term in absorbed for x in accesses(term) if not x.indices)
        self.scalars = tuple(dict.fromkeys(scalars))
        """The invariant scalars in absorbed terms."""
        self.offers: BoundedCache[Any, tuple[list[Offer] | None]] = BoundedCache(64)
        self.own = {*self.kept, *(f"{x.old.name}$before" for x in self.offering)}
        """The names that its passes add to the loop's tensors."""
        scanning = plan_pass(flow, Rescan.ALL).find
        self.first_scan = Rescan.NONE if {*scanning.queries} == {*push.find.queries} else Rescan.ALL
        is_short = SHIFTED in push.find.outputs and self.largest <= ALWAYS_SCANNED
        self.usual_scan = Rescan.SCALARS if is_short else Rescan.NONE
        others = plan_pass(flow, route=Route.MASKED), plan_entry(flow, from_scalars=False)
        self.formats = {x.name: _sparse(len(x.indices)) for y in (push, *others) for x in y.sparse}
        self._pulls = all(len(x.indices) == 1 for x in self.state) and read & patterns.keys()
        """Dense rows are vectorised in the written body, as they are not in a pull."""
        self._made: dict[Any, Any] = {}

    def large_route(self, *, is_dense: bool, has_layouts: bool) -> Route | None:
        """How a large change is offered, or None if the written body does that best.

        A mask needs each matrix by columns as well as by rows, so it must keep its layouts.
        """
        if not (is_dense and self.offering):
            return Route.PUSH
        if not self._pulls:
            return None
        return Route.MASKED if has_layouts and self.offering[0].old.dtype == BOOL else Route.PULL

    def large_from(self, route: Route | None, entries: int) -> int:
        """How many entries make the first offering tensor's change a large one.

        `entries` are those of the invariants, which tell roughly how long a row is.
        """
        masked = MASKED_PULL_ABOVE / 2 ** (entries // self.largest).bit_length()
        share = {Route.MASKED: masked, Route.PULL: PULL_ABOVE, None: CROWDED_ABOVE}
        return _entries(self.offering[0].old, share[route]) + 1

    def come_from_sparse(self, names: tuple[str, ...]) -> frozenset[str]:
        """The carried and kept names that passes mark as given sparse, if these inputs are so.

        Marking them from the start makes the first pass like the rest. That is left undone if a
        formula multiplies floats, since the mark tells whether a zero annihilates NaN.
        """
        if (known := self._made.get(names)) is not None:
            return known
        queries, marked, count = self.push.find.queries + self.push.commit.queries, {*names}, 0
        while count < (count := len(marked)):
            marked.update(x.name for x in queries if not marked.isdisjoint(names_read(x.body)))
            marked.update(name for source, name in self.push.carries if source in marked)
        maps = (x for query in queries for x in walk(query.body) if isinstance(x, Map))
        if any(
            x.dtype.kind in "fc" and annihilates(x.op, 0, x.dtype.type(0), lambda: UNBOUNDED)
            for x in maps
        ):
            marked.clear()
        found = frozenset(name for _, name in self.push.carries if name in marked)
        return self._made.setdefault(names, found)

    def body(
        self, scan: Rescan, route: Route, large_from: int, backend: Backend, context: Context
    ) -> Body:
        """A pass by this route. If `large_from` is not 0, it is for changes on one side of that."""
        if (known := self._made.get(key := (scan, route, large_from))) is not None:
            return known
        plans = plan_pass(self.flow, scan, route)
        steps: list[Run | Test] = [Test(self.loop.goes_on, 1, 1)]
        if large_from:
            sizes = (0, large_from - 1) if route is Route.PUSH else (large_from, sys.maxsize)
            steps.append(Test(self.last_change, *sizes))
        first = len(steps)
        steps.append(_run(plans.find, backend, context))
        flags = [name for name in (SHIFTED, BROKEN) if name in plans.find.outputs]
        steps += [Test(name, 0, 0) for name in (*flags, *(x for x, _ in self.flow.breaks))]
        steps += [Test(x.name, 0, _entries(x, CROWDED_ABOVE)) for x in plans.pushed]
        old = tuple(name.removesuffix("$next") for name in plans.commit.outputs)
        steps.append(replace(_run(plans.commit, backend, context), frees=old))
        spent = plans.find.outputs + plans.commit.outputs
        carried = {x.name for x in self.loop.carried}
        self.own = self.own.union(spent, (x for _, x in plans.carries if x not in carried))
        return self._made.setdefault(key, Body(Round(tuple(steps), plans.carries, spent), first))

    def entry(self, from_scalars: bool, backend: Backend, context: Context) -> Run:
        if (known := self._made.get(from_scalars)) is not None:
            return known
        plans = plan_entry(self.flow, from_scalars=from_scalars)
        self.own = self.own.union(plans.find.outputs)
        return self._made.setdefault(from_scalars, _run(plans.find, backend, context))


def choose_course(
    stage: Looping, tensors: Mapping[str, Any], context: Context
) -> tuple[Course, bool] | str:
    """The course of a loop with these inputs and whether its state is dense, or why it has none."""
    options, loop = context.options, stage.statement
    if options.backend != "mlir" or options.passes != "tuned":
        return "only tuned kernels update a tensor in place"
    if loop.passes is not None and loop.passes <= _FEW_PASSES:
        return "it makes few passes"
    patterns, entries = {}, 0
    for name in stage.inputs:
        tensor = tensors[name]
        if not (type(tensor) is Storage or isinstance(tensor, Expected)):
            return "an input is not stored whole"
        if tensor.format.is_dense:
            entries += math.prod(tensor.shape)
        else:
            entries += tensor.nnz if isinstance(tensor, Expected) else tensor.stored
            ones = isinstance(tensor, Storage) and tensor.dtype.kind == "f" and tensor.all_ones
            patterns[name] = Pattern(Literal(tensor.fill), ones)
    if entries < LEAST_ENTRIES:
        return "its tensors are small"
    if (course := _COURSES.get(key := (stage, options, *patterns.items()))) is None:
        try:
            course = _COURSES.keep(key, Course(stage, patterns, options))
        except NotOnChanges as reason:
            course = _COURSES.keep(key, str(reason))
    if isinstance(course, str):
        return course
    fits = _COPIES * course.dense_bytes <= (options.memory_limit or math.inf)
    is_dense = fits and course.largest <= DENSE_ROOM * entries
    if not fits or (course.needs_dense and not is_dense):
        return "what it would keep from pass to pass is too large"
    return course, is_dense


def _entries(tensor: Access, share: float) -> int:
    return max(int(share * _size(tensor.indices)), ALWAYS_PUSHED)


def _size(indices: tuple[Index, ...]) -> int:
    return math.prod(index.extent for index in indices)


def _sparse(rank: int) -> Format:
    return Format((COMPRESSED,) * rank, tuple(range(rank)))


def _run(plan: LogicalPlan, backend: Backend, context: Context) -> Run:
    return Run(backend.prepare(plan, context), plan.outputs, inputs_of(plan))
