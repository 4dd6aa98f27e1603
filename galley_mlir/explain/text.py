"""A report as text for an 80-column terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from galley_mlir.explain import wording
from galley_mlir.explain.report import Report

_WIDTH = 80
_WIDEST_LABEL = 20
_DEEPEST = 4
"""The most loops by which a step is indented."""


def as_text(report: Report) -> str:
    planned = wording.count(report.cost_as_planned)
    if saving := wording.saving(report):
        planned += f" ({saving})"
    summary = [
        ("cost as written", wording.count(report.cost_as_written)),
        ("cost as planned", planned),
        *wording.totals(report),
    ]
    blocks = [[f"Plan on {report.backend}", *_table(summary, "  ")]]
    if report.inputs:
        inputs = [(tensor.name, wording.about_input(tensor)) for tensor in report.inputs]
        blocks.append(["Inputs", *_table(inputs, "  ")])
    digits = len(str(len(report.steps)))
    for number, step in enumerate(report.steps, start=1):
        inset = "    " * min(step.depth, _DEEPEST)
        margin = inset + " " * (digits + 2)
        lines = _wrap(step.formula, f"{inset}{number:>{digits}}. ", margin + "    ")
        lines += _table(wording.about_step(step), margin)
        if step.kind == "sql" and step.code:
            for line in step.code.splitlines():
                depth = margin + "| " + " " * (len(line) - len(line.lstrip()))
                lines += _wrap(line.strip(), depth, depth + "    ")
        blocks.append(lines)
    return "\n\n".join("\n".join(block) for block in blocks)


def _table(facts: Iterable[wording.Fact], margin: str) -> list[str]:
    """Lay facts out in two columns. A label too wide for the first gets a line of its own."""
    facts = [(_printable(label), value) for label, value in facts]
    width = max((len(label) for label, _ in facts if len(label) <= _WIDEST_LABEL), default=0) + 2
    hanging = margin + " " * width
    lines = []
    for label, value in facts:
        if len(label) > _WIDEST_LABEL:
            lines += _wrap(label, margin, margin) + _wrap(value, hanging, hanging)
        else:
            lines += _wrap(value, margin + label.ljust(width), hanging)
    return lines


def _wrap(text: str, first: str, later: str) -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, first, later, break_on_hyphens=False)
    return wrapper.wrap(_printable(text))


def _printable(text: str) -> str:
    """Escape control characters, so that those in a name do not reach the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
