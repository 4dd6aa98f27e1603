"""The steps by which a report shows a loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from galley_mlir.backends.reports import Entry, LoopReport
from galley_mlir.explain.report import Actual, Step
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import Break


def loop_steps(report: LoopReport, steps_of: Callable[[Entry], Iterable[Step]]) -> Iterator[Step]:
    """The loop's heading, what it hoists, the steps of a pass, and what that hands on."""
    loop, carried = report.loop, report.loop.carried
    made = report.passes_on_changes
    starts = ", ".join(f"{x.name} = {x.start}" for x in carried if x.start)
    yield Step(
        loop.goes_on,
        "loop",
        f"loop while {loop.goes_on}, from {starts}",
        tuple(dict.fromkeys(x.start for x in carried if x.start)),
        (),
        "bool",
        actual=None
        if report.passes is None
        else Actual(None, report.seconds, passes=report.passes),
        note=report.remark + (f" Passes made so: {made:,}." if made else ""),
        defines=tuple(x.name for x in carried),
        expected_passes=report.expected,
    )
    for entries in report.once, report.each:
        for step in (step for entry in entries for step in steps_of(entry)):
            is_hoisted = step.hoisted or entries is report.once
            yield replace(step, depth=step.depth + 1, hoisted=is_hoisted)
    for x in report.on_changes:
        reads = tuple(dict.fromkeys(access.name for access in accesses(x.body)))
        yield Step(x.name, "change", str(x), reads, x.shape, x.dtype.name, depth=1)
    nexts, results = tuple(dict.fromkeys(x.next for x in carried)), tuple(x.result for x in carried)
    yield Step(results[-1], "next", loop.ending, nexts, (), "bool", depth=1, defines=results)


def break_step(statement: Break) -> Step:
    name = f"break on {statement.condition}"
    return Step(
        name, "break", f"if {statement.condition}: break", (statement.condition,), (), "bool"
    )
