"""The physical plan as it looks before anything runs, from estimates of the intermediates.

A run plans each query again once its operands exist, so it may choose otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.backends.long_steps import long_kernel
from galley_mlir.backends.mlir.fusing import Candidates, PlannedMember, candidates_in, spent_after
from galley_mlir.backends.mlir.physical_plans import goal_for, plan_physically, read_alike
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.properties.given_sparse import result_is_given_sparse
from galley_mlir.ir.queries.redo import if_nothing_cancels
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.reuse_operand import reuse_operand
from galley_mlir.physical.rewrites.pipeline import Split
from galley_mlir.runtime.conditions import coarse_bounds
from galley_mlir.storage.shared_levels import twins_among

_GUESS, _OTHER_GUESS = 1, 3
"""Values to assume for a scalar that is yet to be computed."""


def forecast(
    queries: Sequence[LogicalQuery],
    outputs: Collection[str],
    tensors: Operands,
    context: Context,
    most: float = math.inf,
) -> Forecast:
    """Plan the queries whose results are not among the tensors yet, up to `most` records."""
    result = Forecast(tensors, outputs, context)
    expected = {query.name: query for query in if_nothing_cancels(queries)}
    groups, spent = candidates_in(queries, outputs, context), spent_after(queries, outputs, context)
    for query, group, dead in zip(queries, groups, spent, strict=True):
        is_due = query.name in expected and query.name not in result.tensors
        if is_due and len(result.records) < most and not (group and result.add_fused(group)):
            result.add(expected[query.name], dead)
    return result


class Forecast:
    """`records` has the expected physical queries, and `tensors` their inputs and results."""

    def __init__(self, tensors: Operands, outputs: Collection[str], context: Context) -> None:
        self.records: list[Record] = []
        self.tensors = dict(tensors)
        self._outputs, self._context = outputs, context
        self._computed: dict[Computation, Expected] = {}
        self._guessed: set[str] = set()
        """The scalars whose values are guesses."""
        self._loose: set[str] = set()
        """The results whose entries may be far fewer than expected, and so raise no warning."""

    def add(self, query: LogicalQuery, spent: Collection[str] = ()) -> None:
        operands = {x.name: self.tensors[x.name] for x in accesses(query.body)}
        goal = goal_for(query, query.name in self._outputs, self._context)
        goal = goal._replace(twins=twins_among(read_alike(query), operands))
        conditions, planned = plan_physically(query, operands, goal)
        guessed = self._guessed.intersection(operands)
        if isinstance(planned, Split):
            for part in planned.queries:
                self.add(part)
            return
        if isinstance(planned, Routine):
            result = (planned.fill, planned.format, math.ceil(planned.entries))
            self.tensors[query.name] = _expect(query, operands, *result)
            self.records.append(Record(planned, conditions=conditions))
            return
        if isinstance(planned, Folded):
            rank = len(query.indices)
            empty = Format((COMPRESSED,) * rank, tuple(range(rank)))
            self.tensors[query.name] = _expect(query, operands, planned.value, empty, 0)
            if guessed:
                self._guessed.add(query.name)
                planned = replace(planned, value=None, expr=query.expr)
            self.records.append(Record(planned, conditions=conditions))
            return
        planned = reuse_operand(planned, spent)
        self._add_kernel(PlannedMember(query, operands, goal, conditions, planned))

    def add_fused(self, group: Candidates) -> bool:
        """Add the first few queries, if they make one kernel."""
        chosen = group.queries[: group.count(self.tensors, self._context)]
        _, members = group.plan(chosen, self.tensors, self._context) or (None, ())
        for member in members:
            self._add_kernel(member)
        return bool(members)

    def _add_kernel(self, kernel: PlannedMember) -> None:
        query, operands, goal, conditions, planned = kernel
        fill, guessed = planned.fill, self._guessed.intersection(operands)
        if not query.indices:
            fill = query.dtype.type(_GUESS)
            self._guessed.add(query.name)
        may_be_sparse = (x in self._loose or not operands[x].format.is_dense for x in operands)
        if len(query.indices) > 1 and any(may_be_sparse):
            self._loose.add(query.name)
        computation = Computation(planned)
        if planned.fused_in or computation not in self._computed:
            entries = min(math.ceil(planned.entries), math.prod(query.shape))
            result = _expect(query, operands, fill, planned.format, entries)
            if planned.over_values and query.indices:
                name, _, is_converted = planned.sources[planned.kernel.pattern or 0]
                result = replace(result, shared=None if is_converted else operands[name].share())
            self._computed[computation] = result
            unknowns: dict[int, str] = {}
            for number, name in _guessed_constants(query, planned, operands, goal, guessed):
                unknowns[number] = "?" if number in unknowns else name
            planned = replace(planned, unknowns=tuple(sorted(unknowns.items())))
            threads, is_loose = self._context.options.threads, self._loose & operands.keys()
            warning = None if is_loose else long_kernel(query, planned, operands, threads)
            self.records.append(Record(planned, conditions=conditions, warning=warning))
        self.tensors[query.name] = self._computed[computation]


def _expect(
    query: LogicalQuery, operands: Operands, fill: Scalar, format: Format, entries: int
) -> Expected:
    given_sparse = result_is_given_sparse(query.body, operands, format)
    find_bounds = partial(bounds, query.expr, lambda name: coarse_bounds(operands[name]))
    return Expected(query.shape, query.dtype, fill, format, entries, given_sparse, find_bounds)


def _guessed_constants(
    query: LogicalQuery, planned: PhysicalQuery, operands: Operands, goal: Goal, names: set[str]
) -> Iterator[tuple[int, str]]:
    """Find the kernel's constants that depend on guessed scalars, by trying another guess.

    It yields each one's number, with the scalar's name if it is just that scalar, or else "?".
    """
    for name in names:
        assumed = {name: operands[name].dtype.type(_OTHER_GUESS)}
        _, other = plan_physically(query, operands, goal, assumed)
        if isinstance(other, PhysicalQuery) and other.form == planned.form:
            for number, pair in enumerate(zip(planned.constants, other.constants, strict=True)):
                if pair[0].tobytes() != pair[1].tobytes():
                    yield number, name if pair == (_GUESS, _OTHER_GUESS) else "?"
