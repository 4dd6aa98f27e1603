"""The plan as an SVG graph, in layers from the inputs down to the results."""

from __future__ import annotations

import itertools
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from html import escape

from galley_mlir.explain import wording
from galley_mlir.explain.report import Report, Step

_HEIGHT = 42
_LAYER = 76
_GAP = 16
_MARGIN = 4
_CHARACTER = 7.3
_LONGEST_LABEL = 40
_SWEEPS = 4
_SMALLEST = 0.75
"""The least scale to which a wide graph shrinks to fit the page. Beyond that, it scrolls."""


@dataclass(eq=False)
class _Box:
    """A node of the drawing: a box, or without a style a point where an edge crosses a layer."""

    layer: int
    title: str = ""
    note: str = ""
    style: str = ""
    anchor: str | None = None
    x: float = 0.0
    above: list[_Box] = field(default_factory=list)

    @property
    def width(self) -> float:
        characters = min(max(len(self.title), 0.9 * len(self.note)), _LONGEST_LABEL)
        return _CHARACTER * characters + 20 if self.style else 0

    @property
    def top(self) -> float:
        return _MARGIN + self.layer * _LAYER


def as_svg(report: Report, anchor_prefix: str) -> str:
    """Draw the plan. A step's box links to the anchor `anchor_prefix` plus the step's number."""
    nodes = _nodes(report, anchor_prefix)
    if not nodes:
        return ""
    width = _place(nodes)
    height = max(node.top for node in nodes) + _HEIGHT + _MARGIN
    edges = [_edge(source, node) for node in nodes for source in node.above]
    boxes = [_box(node) for node in nodes if node.style]
    return (
        f'<svg role="img" aria-label="The plan as a graph" viewBox="0 0 {width:.0f} {height:.0f}" '
        f'style="width: {width:.0f}px; min-width: {_SMALLEST * width:.0f}px">'
        f"{''.join(edges + boxes)}</svg>"
    )


def _nodes(report: Report, anchor_prefix: str) -> list[_Box]:
    """The boxes, in layers: a step below all it reads, and an input just above its first reader."""
    depth: dict[str, int] = {}
    first_reader: dict[str, int] = {}
    layers = []
    for step in report.steps:
        layer = 1 + max((depth.get(name, 0) for name in step.reads), default=0)
        depth |= dict.fromkeys(step.defines or [step.name], layer)
        layers.append(layer)
        for name in step.reads:
            first_reader[name] = min(first_reader.get(name, layer), layer)
    trails: dict[str, list[_Box]] = {}  # each tensor's box, then the points that its edges pass
    for tensor in report.inputs:
        if tensor.name in first_reader:
            note = tensor.value or wording.shape(tensor.shape)
            trails[tensor.name] = [_Box(first_reader[tensor.name] - 1, tensor.name, note, "input")]
    retired: list[_Box] = []
    for number, step in enumerate(report.steps, start=1):
        style = "step" if {*report.outputs}.isdisjoint(step.defines or [step.name]) else "output"
        title, anchor = f"{number}. {step.formula}", f"{anchor_prefix}{number}"
        node = _Box(layers[number - 1], title, _note(step), style, anchor)
        for name in dict.fromkeys(name for name in step.reads if name in trails):
            trail = trails[name]
            while trail[-1].layer < node.layer - 1:
                trail.append(_Box(trail[-1].layer + 1, above=[trail[-1]]))
            node.above.append(trail[node.layer - 1 - trail[0].layer])
        for name in step.defines or [step.name]:
            retired += trails.get(name, ())  # each stage numbers its intermediates from $1
            trails[name] = [node]
    return [*dict.fromkeys(itertools.chain(retired, *trails.values()))]


def _note(step: Step) -> str:
    if step.kind == "loop":
        return f"{step.actual.passes:,} passes" if step.actual else "loop"
    if step.kind in ("break", "next"):
        return "in each pass"
    if step.actual and not step.shape:
        return f"scalar, {wording.duration(step.actual.seconds)}"
    if step.actual and step.actual.entries is not None:
        return f"{wording.entries(step.actual.entries)}, {wording.duration(step.actual.seconds)}"
    if step.estimated_entries is not None and step.shape:
        return f"about {wording.entries(step.estimated_entries)}"
    return wording.shape(step.shape)


def _place(nodes: list[_Box]) -> float:
    """Set each `x` near its neighbours', in sweeps down and up. Returns the drawing's width."""
    layers: dict[int, list[_Box]] = defaultdict(list)
    below: dict[_Box, list[_Box]] = defaultdict(list)
    for node in nodes:
        layers[node.layer].append(node)
        for source in node.above:
            below[source].append(node)
    for sweep in range(_SWEEPS):
        upward = sweep % 2 == 1
        for number in sorted(layers, reverse=upward):
            for node in layers[number]:
                if neighbours := below[node] if upward else node.above:
                    node.x = statistics.fmean(neighbour.x for neighbour in neighbours)
            _spread(sorted(layers[number], key=lambda node: node.x))
    left = min(node.x - node.width / 2 for node in nodes) - _MARGIN
    for node in nodes:
        node.x -= left
    return max(node.x + node.width / 2 for node in nodes) + _MARGIN


def _spread(layer: list[_Box]) -> None:
    """Push overlapping nodes apart, and keep their mean position."""
    centre = statistics.fmean(node.x for node in layer)
    for before, node in itertools.pairwise(layer):
        node.x = max(node.x, before.x + (before.width + node.width) / 2 + _GAP)
    drift = statistics.fmean(node.x for node in layer) - centre
    for node in layer:
        node.x -= drift


def _edge(source: _Box, target: _Box) -> str:
    """The SVG path of an edge. It has an arrowhead at a box, and runs on through a point."""
    reach = max(target.width / 2 - 14, 0)
    x = target.x + max(-reach, min(reach, (source.x - target.x) / 2))
    start, end = source.top + _HEIGHT, target.top
    middle = (start + end) / 2
    curve = f"M{source.x:.0f} {start}C{source.x:.0f} {middle} {x:.0f} {middle - 4} {x:.0f} {end}"
    ending = "m-3.5 -6l3.5 6l3.5 -6" if target.style else f"v{_HEIGHT}"
    return f'<path d="{curve}{ending}"/>'


def _box(node: _Box) -> str:
    def line(text: str, style: str, drop: int) -> str:
        shown = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
        place = f'x="{node.x:.0f}" y="{node.top + drop}"'
        return f'<text class="{style}" {place}>{escape(shown)}</text>'

    box = (
        f'<g class="{node.style}"><title>{escape(node.title)}</title>'
        f'<rect x="{node.x - node.width / 2:.0f}" y="{node.top}" width="{node.width:.0f}" '
        f'height="{_HEIGHT}" rx="6"/>'
        f"{line(node.title, 'label', 18)}{line(node.note, 'note', 33)}</g>"
    )
    return f'<a href="#{node.anchor}">{box}</a>' if node.anchor else box
