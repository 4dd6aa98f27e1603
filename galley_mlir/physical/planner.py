"""The physical optimizer (paper §5): from a specialized query to the form of its kernel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON, Format
from galley_mlir.ir.kernel import (
    ZERO,
    Coordinate,
    Hints,
    KernelForm,
    Narrowing,
    Node,
    OperandForm,
    Read,
    ResultForm,
    single_trip_loops,
)
from galley_mlir.ir.physical import PhysicalQuery, StoredOperand
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical import costs
from galley_mlir.physical.rewrites.comparisons import MIRRORED
from galley_mlir.physical.rewrites.specialize import Nest, map_leaves
from galley_mlir.physical.schedule.blas import is_dense_product
from galley_mlir.physical.schedule.formats import choose_levels
from galley_mlir.physical.schedule.guards import guard_zeros
from galley_mlir.physical.schedule.hints import choose_hints, needs_polling
from galley_mlir.physical.schedule.long_sums import with_sum_hints
from galley_mlir.physical.schedule.loop_order import choose_loop_order
from galley_mlir.physical.schedule.protocols import Schedule, choose_protocols
from galley_mlir.physical.schedule.same_pattern import keeps_pattern, over_values
from galley_mlir.physical.schedule.sizes import Operand, Sizes, mask_of
from galley_mlir.physical.schedule.worst_case import worst_case
from galley_mlir.physical.verify import verify
from galley_mlir.stats import Estimator
from galley_mlir.target import Target

INT32_MAX = 2**31 - 1


class Goal(NamedTuple):
    """What the caller asks of a query's plan."""

    estimator: Estimator[Any]
    tuned: bool = True
    is_output: bool = False
    format: Format | None = None
    memory: float = math.inf
    """The bytes that the call may use."""
    target: Target = Target()
    loop_order: tuple[str, ...] = ()
    """Settles the order of a nest whose indices have just these names."""
    outermost: Index | None = None
    """The index along which the caller has cut a batch, if it is to lead."""


def plan_query(
    name: str,
    nest: Nest,
    traits: Mapping[str, Traits],
    summaries: Mapping[str, Summary],
    goal: Goal,
) -> PhysicalQuery:
    """The query's constants are left for the caller to bind."""
    sizes = Sizes(nest, traits, summaries, goal.estimator, goal.memory, goal.target)
    same_pattern = goal.tuned and keeps_pattern(sizes, goal.format)
    order = sizes.operands[0].stored_order if same_pattern else _loop_order(sizes, goal)
    schedule = choose_protocols(sizes, order, tuned=goal.tuned)
    form = _kernel_form(sizes, order, schedule, goal)
    result = form.result
    worst = worst_case(sizes, order, schedule, result)
    if needs_polling(worst, tuned=goal.tuned):
        form = replace(form, hints=replace(form.hints, long=True))
    verify(form)
    entries = sizes.result_entries()
    last_write = schedule.loops[result.loops[-1]].visits if result.loops else 1.0
    writing = last_write * (
        costs.DENSE_ENTRY if result.levels[-1:] in ((), (DENSE,)) else costs.APPEND
    )
    query = PhysicalQuery(
        name,
        nest.indices[: nest.rank],
        tuple(nest.indices[index] for index in order),
        form,
        tuple(
            StoredOperand(use.name, layout, layout != traits[use.name].format)
            for use, layout in zip(nest.uses, schedule.layouts, strict=True)
        ),
        constants=(),
        entries=entries,
        likely_entries=sizes.space(sizes.outputs) if result.is_dense else min(entries, last_write),
        cost=schedule.cost + writing,
        worst_cost=worst.steps,
        blas=goal.tuned and is_dense_product(sizes),
    )
    if same_pattern and not query.sources[0].converted:
        query = over_values(query, query.sources[0].layout, sizes.operands[0].entries)
    return with_sum_hints(query, traits)


def _loop_order(sizes: Sizes, goal: Goal) -> tuple[int, ...]:
    indices = sizes.nest.indices
    names = [index.name for index in indices]
    if sorted(goal.loop_order) == sorted(set(names)) == sorted(names):
        return tuple(map(names.index, goal.loop_order))
    natural = tuple(range(sizes.nest.rank)) if goal.is_output else None
    first = indices.index(goal.outermost) if goal.tuned and goal.outermost in indices else None
    wanted = goal.format.order if goal.format else natural
    return choose_loop_order(sizes, wanted, first, tuned=goal.tuned)


def _kernel_form(
    sizes: Sizes, order: tuple[int, ...], schedule: Schedule, goal: Goal
) -> KernelForm:
    nest, tuned = sizes.nest, goal.tuned
    operands = tuple(_operand_form(sizes, schedule, order, n, tuned) for n in range(len(nest.uses)))
    traits = [operand.traits for operand in sizes.operands]
    result = _result_form(sizes, order, schedule, single_trip_loops(operands), goal)
    return KernelForm(
        depth=len(order),
        operands=operands,
        constants=nest.constants,
        body=guard_zeros(_in_loop_order(nest.body, order), operands, traits, tuned=tuned),
        op=nest.op,
        result=result,
        narrowings=_narrowings(nest, order) if tuned else (),
        short_sides=tuple(schedule.short_sides),
        tuned=tuned,
        hints=choose_hints(sizes, order, schedule, result) if tuned else Hints(),
    )


def _result_form(
    sizes: Sizes, order: tuple[int, ...], schedule: Schedule, once: Sequence[int], goal: Goal
) -> ResultForm:
    nest, dtype = sizes.nest, sizes.nest.body.dtype
    loops = tuple(depth for depth, index in enumerate(order) if index < nest.rank)
    single_trips = tuple(x for x in once if x not in loops and x < max(loops, default=0))
    room = goal.memory / dtype.itemsize
    levels = choose_levels(
        sizes, order, schedule.loops, goal.format, room, single_trips, tuned=goal.tuned
    )
    result = ResultForm(dtype, loops, levels, fill=nest.fill)
    if result.is_dense:
        return result
    width = 64 if max(sizes.extents[: nest.rank]) > INT32_MAX else 32
    return replace(result, index_width=width, single_trips=single_trips)


def _in_loop_order(body: Node, order: tuple[int, ...]) -> Node:
    def renumber(leaf: Read | Coordinate) -> Node:
        return Coordinate(order.index(leaf.loop)) if isinstance(leaf, Coordinate) else leaf

    return map_leaves(body, renumber)


def _operand_form(
    sizes: Sizes, schedule: Schedule, order: tuple[int, ...], number: int, tuned: bool
) -> OperandForm:
    operand, use, layout = sizes.operands[number], sizes.nest.uses[number], schedule.layouts[number]
    traits = operand.traits
    singletons = _singletons(operand, layout) if tuned else ()
    levels = tuple(
        kind if kind == DENSE else SINGLETON if level in singletons else COMPRESSED
        for level, kind in enumerate(layout.levels)
    )
    width = traits.index_width
    if layout != traits.format:
        stored = operand.size if operand.is_dense else 2**traits.size_class
        width = 32 if max(stored, *traits.shape) <= INT32_MAX else 64
    return OperandForm(
        traits.dtype,
        loops=tuple(order.index(operand.indices[dimension]) for dimension in layout.order),
        levels=levels,
        protocols=tuple(schedule.protocols[number]),
        index_width=32 if layout.is_dense else width,
        fill=ZERO if use.fill is None else use.fill,
        required=use.required and tuned,
        ones=tuned and traits.ones and levels[-1] != DENSE,
    )


def _singletons(operand: Operand, layout: Format) -> Sequence[int]:
    """In another layout, a sparse node has one child wherever the indices above it are a key."""
    if layout == operand.traits.format:
        return operand.traits.singletons
    indices = [operand.indices[dimension] for dimension in layout.order]
    return [
        level
        for level in range(1, len(indices))
        if (key := operand.key_of(indices[level])) is not None
        and not key & ~mask_of(indices[:level])
        and layout.levels[level - 1] != DENSE
    ]


def _narrowings(nest: Nest, order: tuple[int, ...]) -> tuple[Narrowing, ...]:
    """A comparison narrows the inner of its two loops."""
    found = []
    for left, relation, right, offset, negated_offset in nest.constraints:
        inner, outer = order.index(left), order.index(right) if right >= 0 else -1
        if inner > outer:
            found.append(Narrowing(inner, relation, outer, offset))
        else:
            found.append(Narrowing(outer, MIRRORED[relation], inner, negated_offset))
    return tuple(found)
