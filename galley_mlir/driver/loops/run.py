"""Runs a loop from its inputs to its results, or raises `ConvergenceError`."""

from __future__ import annotations

import contextlib
import sys
import time

import numpy as np

from galley_mlir.backends.reports import LoopReport
from galley_mlir.driver.loops.entry import first_state, for_passes, inside, with_inputs_ready
from galley_mlir.driver.loops.on_changes import describe_changes, on_changes
from galley_mlir.driver.loops.passes import Ending, Passes
from galley_mlir.driver.loops.steps import expected_passes, is_long
from galley_mlir.driver.runner import Runner, borrowed_buffers
from galley_mlir.driver.stages import Looping
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.progress import showing_passes
from galley_mlir.storage.held import is_held
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


def run_loop(stage: Looping, tensors: dict[str, Storage], runner: Runner) -> None:
    """Replace the stage's inputs in `tensors` by its outputs."""
    loop, context = stage.statement, runner.context
    limits = loop.max_steps, context.options.max_steps, sys.maxsize
    limit = next(limit for limit in limits if limit is not None)
    outside = (name for name in tensors if context.memo is None and name not in stage.own)
    borrowed = borrowed_buffers({name: tensors[name] for name in outside})
    values, is_in_time = _make_passes(stage, tensors, runner, limit)
    wanted = stage.outputs if is_in_time else [x.result for x in loop.carried if x.label]
    for carried, value in zip(loop.carried, values, strict=True):
        if value is not None and carried.result in wanted:
            tensors[carried.result] = _owned(value, borrowed, context.budget)
        elif is_in_time and carried.result in wanted:
            raise ProgramError(
                f"The loop ended before it assigned {carried.label or carried.name}. "
                "Give it a value before the loop."
            )
    if context.memo is None and any(map(is_held, tensors.values())):
        # A plan with no queries leaves its outputs where any other would.
        backend, nothing = runner.backend, LogicalPlan((), tuple(tensors))
        backend.run(backend.prepare(nothing, context), tensors, context)
    if not is_in_time:
        error = ConvergenceError(
            f"The loop has not ended after max_steps={limit} passes. Raise max_steps, or loosen "
            "its condition. The error's state has the last values."
        )
        error.state = {x.label: tensors[x.result] for x in loop.carried if x.result in tensors}
        raise error


def _make_passes(stage: Looping, tensors: dict[str, Storage], runner: Runner, limit: int) -> Ending:
    """Run the loop. It empties `tensors`, so that the body may update what it carries in place."""
    loop, start, body = stage.statement, time.perf_counter(), inside(runner)
    counted = [tensors[name] for name in stage.invariants]  # the budget follows these, not twins
    raw = [name for name in stage.invariants if not tensors[name].persistent]
    stage = with_inputs_ready(stage, tensors, body)
    laid_out, state = first_state(stage, tensors)
    changes = on_changes(stage, tensors, body, raw)
    report = None
    if runner.reports is not None:
        runner.reports.append(report := LoopReport(laid_out.loop, expected_passes(loop)))
        report.remark, report.on_changes = describe_changes(stage, tensors, body.context)
    tensors.clear()
    has_bar = runner.context.options.progress
    with showing_passes(loop.passes) if has_bar else contextlib.nullcontext() as bar:
        ending = Passes(laid_out, state, for_passes(body, laid_out), is_long(loop), report).run(
            limit, changes, bar
        )
    if changes is not None:
        changes.close(state)
    if report is not None:
        report.seconds = time.perf_counter() - start
    del counted
    return ending


def _owned(tensor: Storage, borrowed: list[Array], budget: Budget) -> Storage:
    """A result, with copies of what it shares with the caller's arrays."""
    if type(tensor) is Storage and any(
        np.may_share_memory(own, other) for own in tensor.buffers() for other in borrowed
    ):
        return budget.hold(tensor.copy(borrowed))
    return tensor
