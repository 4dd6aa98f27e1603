"""Fuses physical queries that have the same outermost loop into one kernel with several results.

The kernel runs its members in turn on a block of that loop at a time, so a member may read an
earlier one's result in the same row. Members that follow the same fibers, or whose loops are all
vectorised, share those loops too. A sum along the outermost loop is rounded once more a block.

>>> from tests.physical.examples import fused
>>> fused("s[i] = sum[j](A[i,j])", "r[i] = sum[j](A[i,j] ** 2)", "y[i] = r[i] / s[i]", A="sparse")
s: in one kernel with r, y
r: in one kernel with s, y; sharing i, j with s
y: in one kernel with s, r
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from galley_mlir.ir import kernel
from galley_mlir.ir.expr import INDEX_DTYPE, Index
from galley_mlir.ir.kernel import (
    ITERATE,
    LOCATE,
    Apply,
    Coordinate,
    FusedForm,
    Hints,
    KernelForm,
    Member,
    OperandForm,
    ResultForm,
)
from galley_mlir.ir.physical import FusedQuery, PhysicalQuery, StoredOperand
from galley_mlir.physical import costs
from galley_mlir.physical.reuse_operand import reuse_operand
from galley_mlir.physical.upstream import accumulates_natively
from galley_mlir.target import Target

MOST_MEMBERS = 8
LEAST_GAIN = 1000.0
"""The nanoseconds that a run must save, to be worth a kernel that no other query shares."""

_SHARED_LOOP, _SHARED_ROWS = 0.4, 0.1
"""The share of the cheaper of two members that is saved where their loops become one, and where
they only read the same sparse rows in turn."""

_MOST_LOOPS = 20
_MOST_BLIND_WORK = 4.0
"""A member does not see an earlier one's zeros, so it may cost only this many times the others."""

_BLOCK_BYTES = 2**16
_BLOCK_COSTS = 1000.0, 20_000.0
"""What a block aims at in dense rows, and its least and most nanoseconds. These set where sums are
cut, and so their rounding, which is why they do not follow the machine's caches."""

_SCALAR_ONLY = frozenset(
    "power floor_divide remainder fmod cbrt logaddexp hypot exp2 expm1 log1p log2 log10 sin cos tan"
    " sinh cosh arcsin arccos arctan arctan2 arcsinh arccosh arctanh nextafter".split()
)
"""The operators that keep a loop from being vectorised."""


@dataclass(frozen=True)
class Fusion:
    """The members so far, in running order, with how many loops each shares with the one before."""

    target: Target
    members: tuple[PhysicalQuery, ...] = ()
    shared: tuple[int, ...] = ()
    gain: float = 0.0
    """The nanoseconds saved."""

    def joined(self, query: PhysicalQuery) -> Fusion | None:
        """The fusion with one more member, or None if that is wrong or saves nothing."""
        if not can_fuse(query):
            return None
        if not self.members:
            return replace(self, members=(query,), shared=(0,))
        if not self._has_room_for(query):
            return None
        reads = list(self._results_read(query))
        if not all(_loops_in_step(self.members[n], operand) for n, operand in reads):
            return None
        is_blind = any(len(operand.loops) < query.form.depth for _, operand in reads)
        if is_blind and query.cost > _MOST_BLIND_WORK * sum(x.cost for x in self.members):
            return None
        place, shared = self._place(query, reads)
        gain = self._spared_reads(query)
        if shared:
            gain += _SHARED_LOOP * min(query.cost, self.members[place - 1].cost)
        members = (*self.members[:place], query, *self.members[place:])
        depths = (*self.shared[:place], shared, *self.shared[place:])
        return Fusion(self.target, members, depths, self.gain + gain) if gain else None

    def _has_room_for(self, query: PhysicalQuery) -> bool:
        loops = query.form.depth + sum(x.form.depth - 1 for x in self.members)
        is_small = len(self.members) < MOST_MEMBERS and loops <= _MOST_LOOPS
        return is_small and query.loops[0].extent == self.members[0].loops[0].extent

    def _results_read(self, query: PhysicalQuery) -> Iterator[tuple[int, OperandForm]]:
        """The members whose results the query reads, and how. A converted read has no loops."""
        numbers = {member.name: number for number, member in enumerate(self.members)}
        for source, operand in zip(query.sources, query.form.operands, strict=True):
            if source.name in numbers:
                yield (
                    numbers[source.name],
                    replace(operand, loops=()) if source.converted else operand,
                )

    def _place(self, query: PhysicalQuery, reads: list[tuple[int, OperandForm]]) -> tuple[int, int]:
        """Where the query goes among the members, and how many loops it shares there."""
        starts = [n for n, shared in enumerate(self.shared) if not shared] + [len(self.members)]
        best = 0, len(self.members)
        for start, stop in pairwise(starts):
            if all(n < stop for n, _ in reads):
                steps = [_loops_in_step(self.members[n], x) for n, x in reads if n >= start]
                most = min(steps, default=query.form.depth)
                best = max(best, (_shared_loops(self.members[stop - 1], query, most), stop))
        return best[1], best[0]

    def _spared_reads(self, query: PhysicalQuery) -> float:
        """The time saved by reading rows that another member has just had in the cache."""
        recent = {x.name: x.cost for x in self.members}
        recent.update((name, x.cost) for x in self.members for name in _read_by_rows(x))
        gain = 0.0
        for name, operand in _read_by_rows(query).items():
            if name in recent and operand.is_dense:
                entries = math.prod(query.loops[x].extent for x in operand.loops)
                size = entries * operand.dtype.itemsize / 8
                miss = costs.miss(size, self.target, contiguous=True)
                gain += min(size * (costs.VECTOR_ITERATION + miss), query.cost)
            elif name in recent:
                gain += _SHARED_ROWS * min(query.cost, recent[name])
        return gain

    def fused(self, spent: Collection[str]) -> FusedQuery:
        """The kernel's call. Nothing reads the `spent` tensors after it.

        So of such a result it keeps a block at a time, and such an operand may be overwritten.
        """
        queries = [self._in_place(number, spent) for number in range(len(self.members))]
        results = {query.name: number for number, query in enumerate(queries)}
        bases = {
            x.sources[x.form.base].name: n for n, x in enumerate(queries) if x.form.base is not None
        }
        loops: list[Index] = [queries[0].loops[0]]
        operands: dict[StoredOperand, OperandForm] = {}
        members: list[Member] = []
        for query, shared in zip(queries, self.shared, strict=True):
            own = [*members[-1].loops[:shared]] if shared else [0]
            added = query.loops[len(own) :]
            own += range(len(loops), len(loops) + len(added))
            loops += added
            numbers = []
            for source, operand in zip(query.sources, query.form.operands, strict=True):
                writer = results.get(source.name, bases.get(source.name))
                if writer is None or writer == len(members):
                    operands.setdefault(
                        source, replace(operand, loops=tuple(own[x] for x in operand.loops))
                    )
                    numbers.append(list(operands).index(source))
                else:
                    numbers.append(-1 - writer)
            is_kept = query.name not in spent or 0 not in query.form.result.loops
            members.append(Member(query.form, tuple(numbers), tuple(own), shared, is_kept))
        form = FusedForm(
            len(loops),
            tuple(operands.values()),
            tuple(dtype for query in queries for dtype in query.form.constants),
            Coordinate(0),
            None,
            ResultForm(INDEX_DTYPE, (), ()),
            hints=max((x.form.hints for x in queries), key=lambda x: (not x.quick, x != Hints())),
            members=tuple(members),
        )
        return FusedQuery(
            queries[-1].name,
            (),
            tuple(loops),
            form,
            tuple(operands),
            tuple(value for query in queries for value in query.constants),
            cost=sum(query.cost for query in queries),
            worst_cost=sum(query.worst_cost for query in queries),
            members=tuple(queries),
            block=self._block(all(x.is_kept for x in members)),
        )

    def _in_place(self, number: int, spent: Collection[str]) -> PhysicalQuery:
        """The member, written over an operand that only earlier ones read, at the same places."""
        query, free = self.members[number], set(spent).difference(x.name for x in self.members)
        for place, other in enumerate(self.members):
            for source, operand in zip(other.sources, other.form.operands, strict=True):
                if place > number or source.converted or operand.loops != query.form.result.loops:
                    free.discard(source.name)
        return query if query.name in spent else reuse_operand(query, free)

    def _block(self, keeps_all: bool) -> int:
        """How many turns of the outermost loop make a block."""
        extent = self.members[0].loops[0].extent
        if keeps_all and all(self.shared[1:]):
            return extent
        rows: dict[str, float] = {}
        for query in self.members:
            used: dict[str, OperandForm | ResultForm] = {query.name: query.form.result}
            for name, x in (used | _read_by_rows(query)).items():
                if x.is_dense and x.loops[:1] == (0,):
                    row = math.prod(query.loops[loop].extent for loop in x.loops[1:])
                    rows[name] = row * x.dtype.itemsize
        each = max(sum(query.cost for query in self.members), 1) / extent
        least, most = (cost / each for cost in _BLOCK_COSTS)
        turns = max(min(_BLOCK_BYTES / max(sum(rows.values()), 1), most), least, 1)
        return min(2 ** math.floor(math.log2(turns)), extent)


def can_fuse(query: PhysicalQuery) -> bool:
    """Whether the kernel writes a dense result, needs no workspace, and may run in short blocks."""
    form, hints = query.form, query.form.hints
    if query.blas or query.over_values or form.sweep or form.base is not None:
        return False
    needs_workspace = any(kernel.SCATTER in operand.protocols for operand in form.operands)
    drifts = hints.flush or ((hints.wide or hints.strips) and 0 not in form.result.loops)
    is_plain = not (needs_workspace or drifts or hints.long or hints.panels)
    return is_plain and form.tuned and form.result.is_dense and query.loops[0].extent < 2**62


def _read_by_rows(query: PhysicalQuery) -> dict[str, OperandForm]:
    """The operands whose first level follows the outermost loop."""
    pairs = zip(query.sources, query.form.operands, strict=True)
    return {source.name: operand for source, operand in pairs if operand.loops[0] == 0}


def _loops_in_step(producer: PhysicalQuery, read: OperandForm) -> int:
    """In how many outer loops each turn reads just what the producer's same turn has finished."""
    pairs = enumerate(zip(producer.form.result.loops, read.loops, strict=False))
    return next((k for k, pair in pairs if pair != (k, k)), len(read.loops))


def _shared_loops(first: PhysicalQuery, second: PhysicalQuery, most: int) -> int:
    """How many outer loops to share: all if they end in vectors, else down to the last fiber."""
    depth = fibers = 0
    while depth < min(first.form.depth, second.form.depth, most):
        followed = _followed(first, depth)
        is_alike = first.loops[depth].extent == second.loops[depth].extent
        if followed is None or followed != _followed(second, depth) or not is_alike:
            break
        depth += 1
        fibers = depth if followed else fibers
    is_whole = depth == first.form.depth == second.form.depth
    return (
        depth if is_whole and _is_vectorised(first.form) == _is_vectorised(second.form) else fibers
    )


def _followed(query: PhysicalQuery, loop: int) -> list[object] | None:
    """The fiber that a loop follows, if any. None for a loop that is not a plain `for`."""
    form = query.form
    hints, followed = form.hints, list[object]()
    for source, operand in zip(query.sources, form.operands, strict=True):
        for level in (k for k, own in enumerate(operand.loops) if own == loop):
            if operand.protocols[level] == ITERATE and operand.required:
                followed.append((source, operand.loops[: level + 1], hints.padded))
            elif operand.protocols[level] != LOCATE:
                return None
    if len(followed) > 1 or form.narrowings or form.short_sides or hints.tile or hints.span:
        return None
    if loop == form.depth - 1 and loop not in form.result.loops:
        kind = form.result.dtype.kind
        in_lanes = kind == "f" and not accumulates_natively(form)
        if kind == "b" if followed else in_lanes or hints.strips:
            return None  # it may end early, or is vectorised by our own passes
    return followed


def _is_vectorised(form: KernelForm) -> bool:
    applied = [node for node in kernel.nodes(form.body) if isinstance(node, Apply)]
    is_plain = not any(x.op.key in _SCALAR_ONLY or x.dtype.kind == "c" for x in applied)
    innermost = form.depth - 1
    is_in_order = all(innermost not in x.loops[:-1] for x in form.operands)
    return is_plain and is_in_order
