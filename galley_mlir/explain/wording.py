"""The phrases that the text and the page share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from galley_mlir.explain.report import Actual, InputSummary, Operand, Report, Step
from galley_mlir.ir import kernel
from galley_mlir.storage.memory import describe_bytes

Fact = tuple[str, str]
"""A label, and what is said under it."""

_LOOKUPS = {
    kernel.LOCATE: "directly",
    kernel.TEST: "directly, skipping fills",
    kernel.SEARCH: "by search",
    kernel.SCATTER: "in a scattered copy",
    kernel.READ_BYTEMAP: "in its bytemap",
    kernel.READ_HASH: "in its hash table",
    kernel.SHARED: "at the position of an operand with the same pattern",
}
_OF_LOOPS = ("loop", "break", "next")
_CACHES = {"memory": "hit in memory", "disk": "hit on disk", "miss": "miss"}
_METHODS = {
    "blas": "BLAS",
    "constant": "none: it is one number",
    "reused": "none: an earlier step gave the same result",
    "rearrange": "none: re-indexing only",
    "change": "planned when a pass first works on the changes alone",
    "redo": "planned only if the check condemns entries",
}


def count(number: float) -> str:
    return f"{round(number):,}" if number < 1e12 else f"{number:.2e}"


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:,.2f} s"
    return f"{seconds * 1e3:.{0 if seconds >= 0.1 else 1 if seconds >= 0.01 else 2}f} ms"


def entries(number: float) -> str:
    return f"{count(number)} {'entry' if count(number) == '1' else 'entries'}"


def shape(extents: tuple[int, ...]) -> str:
    if len(extents) == 1:
        return f"vector of {extents[0]:,}"
    return " x ".join(f"{extent:,}" for extent in extents) or "scalar"


def saving(report: Report) -> str:
    """How the planned cost compares with the cost as written."""
    written, planned = report.cost_as_written, report.cost_as_planned
    if not (0 < written < math.inf and 0 < planned < math.inf):
        return ""
    ratio = max(written / planned, planned / written)
    if ratio < 1.05:
        return "about the same"
    times = f"{ratio:.1f}" if ratio < 10 else count(ratio)
    return f"{times} times {'less' if planned < written else 'more'}"


def totals(report: Report) -> Iterator[Fact]:
    """The facts about the whole plan, and about its run if there was one."""
    if report.conditions:
        yield "holds while", "; ".join(report.conditions)
    if guarded := [str(number) for number, step in enumerate(report.steps, 1) if step.guarded]:
        text = f"step{'s' * (len(guarded) > 1)} {', '.join(guarded)}, against cancellation"
        if report.seconds is not None:
            redone = [x.actual.entries or 0 for x in report.steps if x.kind == "redo" and x.actual]
            text += f"; {entries(sum(redone))} redone"
        yield "guarded", text
    if report.seconds is not None:
        yield from _about_whole_run(report.seconds, measured_steps(report))


def measured_steps(report: Report) -> list[Actual]:
    """What the steps measured, but for loops, whose times include those of their steps."""
    return [step.actual for step in report.steps if step.actual and step.kind != "loop"]


def _about_whole_run(seconds: float, measured: list[Actual]) -> Iterator[Fact]:
    compiling = sum(actual.compile_seconds for actual in measured)
    time = duration(seconds)
    if measured:
        time += f", of which {duration(sum(actual.seconds for actual in measured))} running"
    yield "time", time + (f" and {duration(compiling)} compiling" if compiling else "")
    if peaks := [actual.peak_bytes for actual in measured if actual.peak_bytes is not None]:
        yield "peak memory", describe_bytes(max(peaks))
    if caches := [actual.cache for actual in measured if actual.cache]:
        yield "cache hits", f"{len(caches) - caches.count('miss')} of {len(caches)}"


def about_input(tensor: InputSummary) -> str:
    if not tensor.shape:
        return f"{tensor.value}, {tensor.dtype}"
    parts = [shape(tensor.shape), tensor.dtype, tensor.format, entries(tensor.entries)]
    if tensor.fill not in ("0", "0.0", "0j", "False"):
        parts.append(f"fill {tensor.fill}")
    return ", ".join(parts)


def about_step(step: Step) -> Iterator[Fact]:
    """The facts about a step, in reading order."""
    if step.kind in _OF_LOOPS:
        yield from _about_loop(step)
        return
    if step.hoisted:
        yield "hoisted", "runs once, in the first pass"
    if step.warning:
        yield "warning", step.warning
    if step.kind in _METHODS:
        yield "kernel", _METHODS[step.kind]
    if step.guarded:
        yield "guarded", "entries that lose digits to cancellation are computed again"
    if step.kind == "routine":
        yield "kernel", f"none: {step.note}"
    elif step.note:
        yield "SQL" if step.kind == "sql" else step.kind, " ".join(step.note.split())
    if step.loops:
        yield "loops", ", ".join(step.loops)
    for operand in step.operands:
        yield operand.access, "; ".join(_about_operand(operand))
    stored = f", {step.format}" if step.format and step.shape else ""
    yield "result", f"{shape(step.shape)}, {step.dtype}{stored}"
    if step.conditions:
        yield "holds for", "; ".join(step.conditions)
    if step.frees:
        yield "frees", ", ".join(step.frees)
    measured = step.actual.entries if step.actual else None
    sizes = {"estimated": step.estimated_entries, "actual": measured}
    known = [f"{count(size)} {word}" for word, size in sizes.items() if size is not None]
    if step.kind == "redo" and step.actual:
        yield "redone", entries(step.actual.entries or 0)
    elif known and step.shape:
        yield "entries", ", ".join(known)
    if step.actual:
        yield from _about_run(step.actual)


def _about_loop(step: Step) -> Iterator[Fact]:
    if step.kind == "loop":
        made = f", {step.actual.passes:,} made" if step.actual else ""
        yield "passes", f"{step.expected_passes:,} expected{made}"
        if step.actual:
            yield "time", duration(step.actual.seconds)
    if step.kind == "next":
        yield "at the end", ", ".join(step.defines)
    if step.note:
        yield "changes", step.note


def _about_run(actual: Actual) -> Iterator[Fact]:
    time = duration(actual.seconds) + f" on {actual.threads} threads" * (actual.threads > 1)
    time += f", in {actual.passes:,} passes" * (actual.passes > 1)
    yield "time", time + f", in {actual.calls:,} calls to fit memory" * (actual.calls > 1)
    if actual.peak_bytes is not None:
        yield "peak memory", describe_bytes(actual.peak_bytes)
    if actual.cache:
        waited = f"in {duration(actual.compile_seconds)}" if actual.compile_seconds else "ahead"
        yield "cache", _CACHES[actual.cache] + f", compiled {waited}" * (actual.cache == "miss")


def _about_operand(operand: Operand) -> Iterator[str]:
    """A phrase for its layout, then one for each run of levels that are reached alike."""
    layout = f"({', '.join(level.format for level in operand.levels)})"
    yield f"{operand.conversion} to {layout}" if operand.conversion else layout
    for protocol, levels in itertools.groupby(operand.levels, key=lambda level: level.protocol):
        indices = ", ".join(level.index for level in levels)
        how = _LOOKUPS.get(protocol, f"({protocol})")
        yield f"iterate {indices}" if protocol == kernel.ITERATE else f"look up {indices} {how}"
