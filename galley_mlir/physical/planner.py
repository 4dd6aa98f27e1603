"""The physical optimizer (paper §5): from a specialized query to the form of its kernel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.physical import PhysicalQuery, StoredOperand
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical import costs
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.rewrites.specialize import Nest
from galley_mlir.physical.schedule.blas import is_dense_product
from galley_mlir.physical.schedule.forms import kernel_form
from galley_mlir.physical.schedule.guard_zeros import guard_zeros
from galley_mlir.physical.schedule.hints import add_hints
from galley_mlir.physical.schedule.long_sums import add_sum_hints
from galley_mlir.physical.schedule.loop_order import choose_loop_order, suits_sweep
from galley_mlir.physical.schedule.protocols import Schedule, choose_protocols
from galley_mlir.physical.schedule.same_pattern import keeps_pattern, map_stored_values
from galley_mlir.physical.schedule.sift_entries import sift_entries
from galley_mlir.physical.schedule.sizes import Sizes
from galley_mlir.physical.schedule.sweeps import add_sweep_hints
from galley_mlir.physical.verify import verify
from galley_mlir.rules import apply_rules

RULES = (guard_zeros, add_hints, sift_entries, add_sweep_hints, map_stored_values, add_sum_hints)
"""What refines a query once its loops and formats are chosen, as `rule(query, schedule)`."""


def plan_query(
    name: str,
    nest: Nest,
    traits: Mapping[str, Traits],
    summaries: Mapping[str, Summary],
    goal: Goal,
) -> PhysicalQuery:
    """Plan the kernel for a nest. The query's constants are left for the caller to bind.

    The kernel leaves out a sweep whose producer is better stored, for `settle_sweep` to split off.
    """
    sizes = Sizes(nest, traits, summaries, goal._replace(tuned=goal.tuned or bool(nest.sweep)))
    if nest.sweep and nest.op and (is_dense_product(sizes) or not suits_sweep(sizes)):
        sizes = Sizes(replace(nest, sweep=None), traits, summaries, goal)
    query, schedule = schedule_query(name, sizes)
    query = apply_rules("schedule", RULES, query, schedule, verify=lambda x: verify(x.kernel))
    verify(query.kernel)
    return query


def schedule_query(name: str, sizes: Sizes) -> tuple[PhysicalQuery, Schedule]:
    """Choose the loop order, then how each operand is read, and then the result's format."""
    order = sizes.operands[0].stored_order if keeps_pattern(sizes) else choose_loop_order(sizes)
    schedule = choose_protocols(sizes, order)
    form = kernel_form(schedule)
    nest, result = sizes.nest, form.result
    entries = sizes.result_entries() if nest.base is None else sizes.space(sizes.outputs)
    writes = schedule.visits(max(result.loops, default=-1))
    each_write = costs.DENSE_ENTRY if result.levels[-1:] in ((), (DENSE,)) else costs.APPEND
    sources = tuple(
        StoredOperand(use.name, layout, layout != sizes.traits[use.name].format)
        for use, layout in zip(nest.uses, schedule.layouts, strict=True)
    )
    query = PhysicalQuery(
        name,
        nest.indices[: nest.rank],
        tuple(nest.indices[index] for index in order),
        form,
        sources,
        entries=entries,
        likely_entries=sizes.space(sizes.outputs) if result.is_dense else min(entries, writes),
        cost=schedule.cost + writes * each_write,
        blas=sizes.tuned and is_dense_product(sizes),
    )
    return query, schedule
