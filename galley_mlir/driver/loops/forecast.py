"""Plans a loop without running it, for a pass that reads the start values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from galley_mlir.backends.description import StageReport
from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.backends.reports import Entry, LoopReport
from galley_mlir.driver.loops.entry import (
    first_state,
    for_passes,
    inside,
    lasting,
    with_inputs_ready,
)
from galley_mlir.driver.loops.on_changes import describe_changes
from galley_mlir.driver.loops.steps import Exit, expected_passes, is_long
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.stages import Looping, outputs_of


def forecast_loop(stage: Looping, known: dict[str, Any], runner: Runner) -> None:
    """Add what the loop's results are expected to be like to `known`, which has its inputs."""
    assert runner.reports is not None
    loop, body = stage.statement, inside(runner)
    stage = with_inputs_ready(stage, known, body)
    laid_out, state = first_state(stage, known)
    runner.reports.append(report := LoopReport(laid_out.loop, expected_passes(loop)))
    report.remark, report.on_changes = describe_changes(stage, known, body.context)
    for step in laid_out.steps:
        if isinstance(step, Exit):
            report.each += [step.statement] if step.statement else []
            continue
        entries: list[Entry] = []
        replace(for_passes(body, laid_out), reports=entries).run((step,), state)
        for entry in entries:
            is_once = step in laid_out.once or (isinstance(entry, StageReport) and entry.is_hoisted)
            (report.once if is_once else report.each).append(entry)
        if step in laid_out.once and is_long(loop):
            state |= {name: lasting(state[name]) for name in outputs_of(step)}
    for x in laid_out.loop.carried:
        last = state[x.next]
        known[x.result] = (
            last
            if isinstance(last, Expected)
            else expect_entries(x.shape, x.dtype, last.fill, last.nnz)
        )
