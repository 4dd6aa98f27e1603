"""A report as HTML that needs no script, network or other file. All text is escaped."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable
from html import escape
from importlib.resources import files

from galley_mlir.explain import wording
from galley_mlir.explain.graph import as_svg
from galley_mlir.explain.pictures import as_png, frame
from galley_mlir.explain.report import InputSummary, Report, Step

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def as_page(report: Report) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta name="color-scheme" content="light dark">\n<title>Galley plan</title></head>\n'
        f'<body style="margin: 1rem 1rem 3rem">\n{as_fragment(report)}\n</body></html>\n'
    )


def as_fragment(report: Report) -> str:
    """HTML for a notebook, whose colours it inherits. Its styles and anchors are its own."""
    prefix = f"galley-{zlib.crc32(ascii(report).encode()):x}-"
    running = sum(actual.seconds for actual in wording.measured_steps(report))
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    parts = [
        f'<style>\n{style}</style><div class="galley tex2jax_ignore mathjax_ignore">',
        f"<h1>Plan on {escape(report.backend)}</h1>",
        f'<pre class="program">{escape(report.program)}</pre>',
        _costs(report),
        _facts(wording.totals(report)),
        f'<h2>Graph</h2><div class="graph">{as_svg(report, prefix)}</div>',
    ]
    if report.inputs:
        figures = map(_input, sorted(report.inputs, key=lambda tensor: tensor.picture is None))
        parts += ['<h2>Inputs</h2><div class="inputs">', *figures, "</div>"]
    parts.append("<h2>Steps</h2>")
    parts += [_step(step, n, prefix, running) for n, step in enumerate(report.steps, start=1)]
    return "\n".join([*parts, "</div>"]).encode("ascii", "xmlcharrefreplace").decode()


def _costs(report: Report) -> str:
    cells = [
        ("written", "cost as written", wording.count(report.cost_as_written)),
        ("planned", "cost as planned", wording.count(report.cost_as_planned)),
        ("saving", "the plan costs", wording.saving(report)),
    ]
    cell = '<div class="{}"><small>{}</small><b>{}</b></div>'
    shown = (cell.format(style, label, value) for style, label, value in cells if value)
    return f'<div class="costs">{"".join(shown)}</div>'


def _facts(facts: Iterable[wording.Fact]) -> str:
    rows = "".join(f"<dt>{escape(label)}</dt><dd>{escape(value)}</dd>" for label, value in facts)
    return f"<dl>{rows}</dl>" if rows else ""


def _input(tensor: InputSummary) -> str:
    image = ""
    if tensor.picture is not None:
        height, width = frame(tensor.shape)
        image = (
            f'<img alt="Where {escape(tensor.name)} has entries" '
            f'style="width: {width}px; height: {height}px" '
            f'src="data:image/png;base64,{base64.b64encode(as_png(tensor.picture)).decode()}">'
        )
    caption = f"<h3>{escape(tensor.name)}</h3>{escape(wording.about_input(tensor))}"
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _step(step: Step, number: int, prefix: str, running: float) -> str:
    parts = [f"<h3>{number}. {escape(step.formula)}</h3>", _facts(wording.about_step(step))]
    if step.actual and running and step.kind != "loop":
        share = f"{step.actual.seconds / running:.0%}"
        bar = f'<div style="width: {share}"></div>'
        parts.append(f'<div class="share" title="{share} of the running time">{bar}</div>')
    if step.code:
        language = {"kernel": "MLIR", "sql": "SQL"}.get(step.kind, "Code")
        summary = f"<summary>{language}</summary>"
        parts.append(f"<details>{summary}<pre>{escape(step.code)}</pre></details>")
    inset = f' style="margin-left: {2 * step.depth}em"' if step.depth else ""
    return f'<article id="{prefix}{number}"{inset}>{"".join(parts)}</article>'
