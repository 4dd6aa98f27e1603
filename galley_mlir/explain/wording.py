"""The phrases that the text and the page share."""

from __future__ import annotations

import itertools
import math

from galley_mlir.explain.report import Actual, InputSummary, LevelAccess, Operand, Report, Step
from galley_mlir.ir import kernel
from galley_mlir.storage.memory import describe_bytes

_LOOKUPS = {
    kernel.LOCATE: "directly",
    kernel.TEST: "directly, skipping fills",
    kernel.SEARCH: "by search",
    kernel.SCATTER: "in a scattered copy",
    kernel.READ_BYTEMAP: "in its bytemap",
    kernel.READ_HASH: "in its hash table",
}
_CACHES = {"memory": "hit in memory", "disk": "hit on disk", "miss": "miss"}
_METHODS = {
    "blas": "BLAS",
    "constant": "none: it is one number",
    "reused": "none: an earlier step gave the same result",
    "rearrange": "none: re-indexing only",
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


def totals(report: Report) -> list[tuple[str, str]]:
    """Labelled facts about the whole plan, and about its run if there was one."""
    relied_on = [("holds while", "; ".join(report.conditions))] if report.conditions else []
    return (
        relied_on
        + _about_guards(report)
        + ([] if report.seconds is None else _about_whole_run(report))
    )


def _about_guards(report: Report) -> list[tuple[str, str]]:
    guarded = [str(number) for number, step in enumerate(report.steps, 1) if step.guarded]
    if not guarded:
        return []
    text = f"step{'s' * (len(guarded) > 1)} {', '.join(guarded)}, against cancellation"
    if report.seconds is not None:
        redone = [x.actual.entries or 0 for x in report.steps if x.kind == "redo" and x.actual]
        text += f"; {entries(sum(redone))} redone"
    return [("guarded", text)]


def _about_whole_run(report: Report) -> list[tuple[str, str]]:
    assert report.seconds is not None
    measured = [step.actual for step in report.steps if step.actual]
    compiling = sum(actual.compile_seconds for actual in measured)
    time = duration(report.seconds)
    if measured:
        time += f", of which {duration(sum(actual.seconds for actual in measured))} running"
    facts = [("time", time + (f" and {duration(compiling)} compiling" if compiling else ""))]
    if peaks := [actual.peak_bytes for actual in measured if actual.peak_bytes is not None]:
        facts.append(("peak memory", describe_bytes(max(peaks))))
    if caches := [actual.cache for actual in measured if actual.cache]:
        facts.append(("cache hits", f"{len(caches) - caches.count('miss')} of {len(caches)}"))
    return facts


def about_input(tensor: InputSummary) -> str:
    if not tensor.shape:
        return f"{tensor.value}, {tensor.dtype}"
    parts = [shape(tensor.shape), tensor.dtype, tensor.format, entries(tensor.entries)]
    if tensor.fill not in ("0", "0.0", "0j", "False"):
        parts.append(f"fill {tensor.fill}")
    return ", ".join(parts)


def about_step(step: Step) -> list[tuple[str, str]]:
    """Labelled facts about a step, in reading order."""
    facts = []
    if step.kind in _METHODS:
        facts.append(("kernel", _METHODS[step.kind]))
    if step.guarded:
        facts.append(("guarded", "entries that lose digits to cancellation are computed again"))
    if step.note:
        facts.append(("SQL" if step.kind == "sql" else step.kind, " ".join(step.note.split())))
    if step.loops:
        facts.append(("loops", ", ".join(step.loops)))
    facts += [(operand.access, _about_operand(operand)) for operand in step.operands]
    result = [shape(step.shape), step.dtype, *([step.format] if step.format and step.shape else [])]
    facts.append(("result", ", ".join(result)))
    if step.conditions:
        facts.append(("holds for", "; ".join(step.conditions)))
    if step.frees:
        facts.append(("frees", ", ".join(step.frees)))
    if step.kind == "redo":
        redone = [("redone", entries(step.actual.entries or 0))] if step.actual else []
        return facts + redone + (_about_run(step.actual) if step.actual else [])
    sizes = []
    if step.estimated_entries is not None:
        sizes.append(f"{count(step.estimated_entries)} estimated")
    if step.actual and step.actual.entries is not None:
        sizes.append(f"{count(step.actual.entries)} actual")
    if sizes and step.shape:
        facts.append(("entries", ", ".join(sizes)))
    return facts + (_about_run(step.actual) if step.actual else [])


def _about_run(actual: Actual) -> list[tuple[str, str]]:
    time = duration(actual.seconds) + f" on {actual.threads} threads" * (actual.threads > 1)
    facts = [("time", time + f", in {actual.calls:,} calls to fit memory" * (actual.calls > 1))]
    if actual.peak_bytes is not None:
        facts.append(("peak memory", describe_bytes(actual.peak_bytes)))
    if actual.cache:
        waited = f"in {duration(actual.compile_seconds)}" if actual.compile_seconds else "ahead"
        compiled = f", compiled {waited}"
        facts.append(("cache", _CACHES[actual.cache] + compiled * (actual.cache == "miss")))
    return facts


def _about_operand(operand: Operand) -> str:
    layout = f"({', '.join(level.format for level in operand.levels)})"
    if operand.conversion:
        layout = f"{operand.conversion} to {layout}"
    runs = itertools.groupby(operand.levels, key=lambda level: level.protocol)
    visits = [_visit(protocol, list(levels)) for protocol, levels in runs]
    return "; ".join([layout, *visits])


def _visit(protocol: str, levels: list[LevelAccess]) -> str:
    indices = ", ".join(level.index for level in levels)
    if protocol == kernel.ITERATE:
        return f"iterate {indices}"
    return f"look up {indices} {_LOOKUPS.get(protocol, f'({protocol})')}"
