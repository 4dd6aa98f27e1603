"""Keeps a long float32 or complex64 sum from drifting.

Each addition rounds to the precision of the total, so the error grows with the number of terms.
How a long sum is kept right depends on where its total is:

- in a register: the kernel carries it in float64 (`Hints.wide`), or adds up a dense loop in strips;
- in the registers of a tile: they are emptied into second totals now and then (`Hints.flush`);
- in memory, as for the sums of a matrix's columns: the query gets a float64 result, which a
  second query rounds (`with_wide_result`).

The number of terms is bounded from traits and facts alone, since the answer rests on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Access, Aggregate, Sweep
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.kernel import LOCATE, Apply, KernelForm, nodes, single_trip_loops
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import MOST_NARROW_TERMS, wider
from galley_mlir.ir.properties.traits import FULL, Traits
from galley_mlir.physical.schedule.protocols import Schedule

_STRIP = 8 * MOST_NARROW_TERMS
"""The terms that a vectorised loop may take, since it has eight totals or more."""

_PLAIN = frozenset(
    "add subtract multiply divide negative square absolute where cast at_entry()".split()
)


class _TermLimit(NamedTuple):
    """With the loop `given` fixed, or none if it is None, `loops` visit at most `terms` points."""

    given: int | None
    loops: frozenset[int]
    terms: float


def add_sum_hints(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Add the hints for a long sum whose total is in registers.

    >>> from tests.physical.examples import scheduled
    >>> query, schedule = scheduled("s = sum[i](exp(x[i]))", x="float32", i=10**6)
    >>> query.kernel.hints.wide, add_sum_hints(query, schedule).kernel.hints.wide
    (False, True)
    """
    form = query.form
    if not _is_narrow_sum(form) or not _loops_in_registers(form):
        return query
    # A total starts from the entry so far, so the reductions around it count too.
    loops, innermost = _reductions(form), form.depth - 1
    limits = _limits(query, schedule.sizes.traits)
    if _most_terms(query, loops, limits) <= MOST_NARROW_TERMS:
        return query
    hints = query.kernel.hints
    if innermost not in loops:
        hints = replace(hints, flush=True)
    elif not _is_vectorised(query.kernel):
        hints = replace(hints, wide=True)
    else:
        is_flat = query.over_values is not None and query.over_values.pattern is None
        is_repeated = not is_flat and _most_terms(query, loops - {innermost}, limits) > 1
        is_long = is_flat or query.loops[-1].extent > _STRIP
        hints = replace(hints, wide=is_repeated, blocks=is_repeated, strips=_STRIP * is_long)
    kernel = replace(query.kernel, hints=hints)
    return replace(query, over_values=kernel) if query.over_values else replace(query, form=kernel)


def drifts(
    query: PhysicalQuery, traits: Mapping[str, Traits], has_short_rows: Callable[[str], bool]
) -> bool:
    """Whether an entry of the result may be updated in memory too often for its precision.

    `has_short_rows` tells whether a matrix has few entries under each node of its first level. It
    is asked only where that would settle it.
    """
    form = query.form
    if query.blas or not _is_narrow_sum(form):
        return False
    loops = _reductions(form) - _loops_in_registers(form)
    limits = _limits(query, traits)
    if _most_terms(query, loops, limits) <= MOST_NARROW_TERMS:
        return False
    for source, operand in zip(query.sources, form.operands, strict=True):
        own = traits[source.name]
        if operand.required and len(own.shape) == 2 and not (own.skew or own.format.is_dense):
            row = operand.loops[source.layout.order.index(own.format.order[0])]
            hoped = [*limits, _TermLimit(row, frozenset(operand.loops), MOST_NARROW_TERMS)]
            if _most_terms(query, loops, hoped) <= MOST_NARROW_TERMS:
                return not has_short_rows(source.name)
    return True


def with_wide_result(query: LogicalQuery) -> tuple[LogicalQuery, LogicalQuery]:
    """Split a sum into one in double precision, and a query that rounds it.

    >>> show(*with_wide_result(example("y[j] = sum[i](A[i,j])", A="float32").query))
    y$wide[j] = sum[i](float64(A[i,j]))
    y[j] = float32(y$wide[j])
    """
    body, dtype = query.body, wider(query.dtype)
    if isinstance(body, Sweep):
        x, count, elsewhere = body.args
        assert isinstance(x, Aggregate)
        args = (replace(x, body=cast(x.body, dtype)), count, cast(elsewhere, dtype))
        body = replace(body, args=args, dtype=dtype)
    wide = replace(query, name=f"{query.name}$wide", body=cast(body, dtype))
    rounded = cast(Access(wide.name, wide.indices, wide.dtype), query.dtype)
    return wide, replace(query, op=None, reduced=(), body=rounded)


def _is_narrow_sum(form: KernelForm) -> bool:
    return form.op == ADD and wider(form.result.dtype) != form.result.dtype


def _is_vectorised(form: KernelForm) -> bool:
    """Whether the innermost loop does plain arithmetic along dense rows."""
    innermost = form.depth - 1
    along = {
        (x.loops[-1], x.levels[-1], x.protocols[-1]) for x in form.operands if innermost in x.loops
    }
    is_plain = all(x.op.key in _PLAIN for x in nodes(form.body) if isinstance(x, Apply))
    return is_plain and not form.hints.quick and along == {(innermost, DENSE, LOCATE)}


def _reductions(form: KernelForm) -> frozenset[int]:
    return frozenset(range(form.depth)).difference(form.result.loops)


def _loops_in_registers(form: KernelForm) -> frozenset[int]:
    """The reductions that run inside every loop of the result, but for the loop over a tile."""
    if not form.tuned or form.result.dtype != np.float32:
        return frozenset()  # only our passes reach totals, and upstream carries complex ones itself
    kept = sorted(form.result.loops)
    if (form.hints.tile or form.hints.span) and kept[-1:] == [form.depth - 1]:
        kept.pop()
    return _reductions(form).difference(range(max(kept, default=0)))


def _limits(query: PhysicalQuery, traits: Mapping[str, Traits]) -> list[_TermLimit]:
    """What the operands' traits prove about how many points the loops visit."""
    limits = [_TermLimit(None, frozenset([x]), 1) for x in single_trip_loops(query.form.operands)]
    for source, operand in zip(query.sources, query.form.operands, strict=True):
        own, loops = traits[source.name], frozenset(operand.loops)
        if operand.required and own.size_class != FULL:
            limits.append(_TermLimit(None, loops, 2.0**own.size_class))
            for loop, dimension in zip(operand.loops, source.layout.order, strict=True):
                if own.skew:
                    limits.append(_TermLimit(loop, loops, 2.0 ** own.skew[dimension]))
    return limits


def _most_terms(query: PhysicalQuery, loops: frozenset[int], limits: list[_TermLimit]) -> float:
    """A bound on the points that these loops visit for one entry of the result."""

    def space(some: frozenset[int]) -> float:
        return math.prod(float(query.loops[loop].extent) for loop in some)

    usable = [x for x in limits if x.given is None or x.given in query.form.result.loops]
    terms = 1.0
    while usable := [x for x in usable if x.terms < space(x.loops & loops)]:
        best = min(usable, key=lambda x: x.terms / space(x.loops & loops))
        terms, loops = terms * best.terms, loops - best.loops
    return terms * space(loops)
