"""Writes a schedule down as a kernel's form, in which indices have become loop numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from galley_mlir.ir import kernel
from galley_mlir.ir.formats import COMPRESSED, DENSE, SINGLETON, Format
from galley_mlir.ir.kernel import Coordinate, KernelForm, Narrowing, Node, OperandForm, ResultForm
from galley_mlir.physical.rewrites.comparisons import MIRRORED
from galley_mlir.physical.rewrites.specialize import Nest, map_leaves
from galley_mlir.physical.schedule.formats import choose_levels
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import SizedOperand, mask_of

_INT32_MAX = 2**31 - 1


def kernel_form(schedule: Schedule) -> KernelForm:
    """The form that follows the schedule, with its result in the format that suits it."""
    sizes, nest, order = schedule.sizes, schedule.sizes.nest, schedule.order
    operands = tuple(_operand_form(schedule, number) for number in range(len(nest.uses)))
    loops, last = schedule.result_loops, max(schedule.result_loops, default=0)
    once = tuple(x for x in kernel.single_trip_loops(operands) if x not in loops and x < last)
    if nest.base is None:
        levels = choose_levels(schedule, kernel.ordered_levels(loops, once))
    else:
        loops, levels = operands[nest.base].loops, operands[nest.base].levels
    result = ResultForm(nest.body.dtype, loops, levels, fill=nest.fill)
    if not result.is_dense:
        width = 64 if max(sizes.extents[: nest.rank]) > _INT32_MAX else 32
        result = replace(result, index_width=width, single_trips=once)

    def renumber(leaf: Node) -> Node:
        return Coordinate(order.index(leaf.loop)) if isinstance(leaf, Coordinate) else leaf

    return KernelForm(
        depth=len(order),
        operands=operands,
        constants=nest.constants,
        body=map_leaves(nest.body, renumber),
        op=nest.op,
        result=result,
        narrowings=_narrowings(nest, order) if sizes.tuned else (),
        short_sides=tuple(schedule.short_sides),
        tuned=sizes.tuned,
        sweep=nest.sweep and replace(nest.sweep, loop=order.index(nest.sweep.loop)),
        base=nest.base,
    )


def _operand_form(schedule: Schedule, number: int) -> OperandForm:
    sizes, layout = schedule.sizes, schedule.layouts[number]
    operand, use = sizes.operands[number], sizes.nest.uses[number]
    traits = operand.traits
    singletons = _singletons(operand, layout) if sizes.tuned else ()
    levels = tuple(
        kind if kind == DENSE else SINGLETON if level in singletons else COMPRESSED
        for level, kind in enumerate(layout.levels)
    )
    width = traits.index_width
    if layout != traits.format:
        stored = operand.size if operand.is_dense else 2**traits.size_class
        width = 32 if max(stored, *traits.shape) <= _INT32_MAX else 64
    return OperandForm(
        traits.dtype,
        loops=schedule.loops_of(number),
        levels=levels,
        protocols=tuple(schedule.protocols[number]),
        index_width=32 if layout.is_dense else width,
        fill=kernel.ZERO if use.fill is None else use.fill,
        required=use.required and sizes.tuned,
        ones=sizes.tuned and traits.ones and levels[-1] != DENSE,
        leader=-1 if use.leader is None else use.leader,
    )


def _singletons(operand: SizedOperand, layout: Format) -> Sequence[int]:
    """The levels in which each parent has one child: in a new layout, those below their key."""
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
    """Each comparison of indices, as a bound on the inner of its two loops."""
    found = []
    for left, relation, right, offset, negated_offset in nest.constraints:
        inner, outer = order.index(left), order.index(right) if right >= 0 else -1
        if inner > outer:
            found.append(Narrowing(inner, relation, outer, offset))
        else:
            found.append(Narrowing(outer, MIRRORED[relation], inner, negated_offset))
    return tuple(found)
