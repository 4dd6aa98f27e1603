"""Plans several of a plan's queries as one kernel, on real or on expected operands.

A member is planned before the results that it reads from other members exist. It takes those to be
dense and full, and may ask no fact, so its kernel is right whatever they hold.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from galley_mlir import target
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected, Operands
from galley_mlir.backends.mlir.physical_plans import goal_for, plan_physically, read_alike
from galley_mlir.backends.mlir.slicing import chains
from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import Access, Map, Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.physical import FusedQuery, PhysicalQuery
from galley_mlir.ir.properties.bounds import bounds_of_dtype
from galley_mlir.ir.properties.given_sparse import result_is_given_sparse
from galley_mlir.ir.queries.redo import is_redo, redone_reads
from galley_mlir.physical import fusion
from galley_mlir.physical.fusion import Fusion
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.rewrites.pipeline import Split
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.storage.shared_levels import twins_among

LEAST_POINTS = 4096
"""A query whose indices span fewer points is not worth trying."""

_ANY_SCALAR = 3
"""The value of every scalar while members are chosen, so that the choice holds for all."""


class PlannedMember(NamedTuple):
    """A query or a part of one, with what it was planned on, and its plan."""

    query: LogicalQuery
    operands: Operands
    goal: Goal
    conditions: Conditions
    physical: PhysicalQuery


@dataclass(frozen=True)
class Candidates:
    """Consecutive queries of a plan, the first few of which might make one kernel."""

    queries: tuple[LogicalQuery, ...]
    spent: tuple[tuple[str, ...], ...]
    """For each query, its part of `spent_after`."""
    outputs: Collection[str]

    def count(self, tensors: Operands, context: Context) -> int:
        """How many to fuse: as long as each gains by it, or none if they do not gain enough."""
        scalars = (x for query in self.queries for x in accesses(query.body) if not x.indices)
        assumed = {x.name: x.dtype.type(_ANY_SCALAR) for x in scalars}
        so_far, count = _Planning(Fusion(target.host()), tensors, ()), 0
        for query in self.queries:
            # A forecast has no tensor for a redo query.
            is_ready = all(x.name in so_far.tensors for x in accesses(query.body))
            is_worth_trying = is_ready and (not count or _is_related(query, so_far))
            longer = is_worth_trying and so_far.with_query(
                query, query, self.outputs, context, assumed
            )
            if not longer:
                break
            so_far, count = longer, count + 1
        return count if so_far.pays else 0

    def plan(
        self, queries: Sequence[LogicalQuery], tensors: Operands, context: Context
    ) -> tuple[FusedQuery, tuple[PlannedMember, ...]] | None:
        """The kernel for the first few, if they make one. `queries` stand for those."""
        so_far: _Planning | None = _Planning(Fusion(target.host()), tensors, ())
        for query, stand_in in zip(self.queries, queries, strict=False):
            so_far = so_far and so_far.with_query(query, stand_in, self.outputs, context, {})
        if so_far is None or not so_far.pays:
            return None
        parts = {x.query.name for x in so_far.members}.difference(x.name for x in queries)
        fused = so_far.fusion.fused(parts.union(*self.spent[: len(queries)]))
        listed = {query.name: query for query in fused.listed()}
        return fused, tuple(x._replace(physical=listed[x.query.name]) for x in so_far.members)


def spent_after(
    queries: Sequence[LogicalQuery], outputs: Collection[str], context: Context
) -> list[tuple[str, ...]]:
    """For each query, the tensors that it reads last, and that nothing else is expected to hold."""
    free = context.spent.union(query.name for query in queries).difference(outputs)
    return last_uses([[x.name for x in accesses(y.body) if x.name in free] for y in queries])


def candidates_in(
    queries: Sequence[LogicalQuery], outputs: Collection[str], context: Context
) -> list[Candidates | None]:
    """For each query of a plan, those from there on that might be fused."""
    if context.options.passes != "tuned" or not any(map(_may_fuse, queries)):
        return [None] * len(queries)
    spent, found = spent_after(queries, outputs, context), list[Candidates | None]()
    for start in range(len(queries)):
        group: list[LogicalQuery] = []
        for query in queries[start : start + fusion.MOST_MEMBERS]:
            # A scalar is whole only after the loops. A large intermediate is left to a chain.
            scalars = {x.name for x in group if not x.indices}
            waits = any(x.name in scalars for x in accesses(query.body))
            is_large = math.prod(query.shape) * query.dtype.itemsize > chains.LARGE_BYTES
            if waits or not _may_fuse(query) or (group and is_large and query.name not in outputs):
                break
            group.append(query)
        own = Candidates(tuple(group), tuple(spent[start : start + len(group)]), outputs)
        found.append(own if group[1:] or any(map(_may_split, group)) else None)
    return found


def _may_fuse(query: LogicalQuery) -> bool:
    points = math.prod(index.extent for index in query.indices + query.reduced)
    if points < max(LEAST_POINTS, 2) or isinstance(query.body, Sweep):
        return False
    return not (is_redo(query) or redone_reads(query.body))


def _may_split(query: LogicalQuery) -> bool:
    """Whether it often becomes several kernels, as all but a sum of products do at a fill of 0."""
    body = query.body
    is_product = isinstance(body, Access) or (isinstance(body, Map) and body.op == MULTIPLY)
    return query.op is not None and not (query.op == ADD and is_product)


def _is_related(query: LogicalQuery, so_far: _Planning) -> bool:
    """Whether the query is worth planning as a member, since it may share rows or loops."""
    members = [member.query for member in so_far.members]
    extent = so_far.fusion.members[0].loops[0].extent
    if all(index.extent != extent for index in query.indices + query.reduced):
        return False
    touched = {x.name for member in members for x in accesses(member.body)}
    touched.update(member.name for member in members)
    shares_loops = not query.op and any(not x.op and x.shape == query.shape for x in members)
    return shares_loops or any(x.name in touched and x.indices for x in accesses(query.body))


class _Planning(NamedTuple):
    """The members so far, and the tensors that the next may read."""

    fusion: Fusion
    tensors: Operands
    members: tuple[PlannedMember, ...]

    @property
    def pays(self) -> bool:
        return len(self.members) > 1 and self.fusion.gain >= fusion.LEAST_GAIN

    def with_query(
        self,
        query: LogicalQuery,
        stand_in: LogicalQuery,
        outputs: Collection[str],
        context: Context,
        assumed: Mapping[str, Scalar],
    ) -> _Planning | None:
        """The same with the query as a member, or with all its parts. None if one cannot join."""
        operands = {x.name: self.tensors[x.name] for x in accesses(query.body)}
        if twins_among(read_alike(query), operands):
            return None  # alone it can read them at one position
        goal = goal_for(query, query.name in outputs, context)
        conditions, planned = plan_physically(stand_in, operands, goal, assumed)
        if conditions.has_facts:
            return None
        if isinstance(planned, Split):
            longer: _Planning | None = self
            for part in planned.queries:
                longer = longer and longer.with_query(part, part, outputs, context, assumed)
            return longer
        if not isinstance(planned, PhysicalQuery) or not (joined := self.fusion.joined(planned)):
            return None
        given_sparse = result_is_given_sparse(query.body, operands, planned.format)
        layout = (query.shape, query.dtype, planned.fill, planned.format, math.prod(query.shape))
        result = Expected(*layout, given_sparse, partial(bounds_of_dtype, query.dtype))
        member = PlannedMember(query, operands, goal, conditions, planned)
        return _Planning(joined, {**self.tensors, query.name: result}, (*self.members, member))
