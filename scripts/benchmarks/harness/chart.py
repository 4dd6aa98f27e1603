"""One chart of every timed row that has a target."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from benchmarks.harness.results import Results
from benchmarks.harness.tables import number, title_of

_MET, _MISSED, _INK = "#2a6fb0", "#d1602b", "#333333"
_FIRST_RUNS = {"second process": "o", "no cache": "x"}


def draw(results: Results, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import FuncFormatter

    labels: list[str] = []
    headings: list[int] = []
    bars: list[tuple[int, float, float]] = []
    firsts: list[tuple[int, float, float]] = []
    for suite, rows in results.suites.items():
        first = len(labels)
        for row in rows:
            if row.unit == "seconds" and row.speedup and row.wanted_speedup:
                if len(labels) == first:
                    headings.append(first)
                    labels.append(title_of(suite))
                bars.append((len(labels), row.speedup, row.wanted_speedup))
                if row.first_speedups:
                    firsts.append((len(labels), *row.first_speedups))
                labels.append(row.name)

    style: Any = {"font.size": 8, "svg.fonttype": "none", "svg.hashsalt": "galley"}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(9, 1.2 + 0.16 * len(labels)), layout="constrained")
        axes = figure.subplots()
        axes.set_xscale("log")
        for place, speedup, wanted in bars:
            colour = _MET if speedup >= wanted else _MISSED
            axes.barh(place, speedup - 1, left=1, height=0.65, color=colour)
            axes.plot(wanted, place, "|", color="black", markersize=9, markeredgewidth=1.5)
            axes.text(
                max(speedup, wanted, 1) * 1.12, place, number(speedup), va="center", color=colour
            )
        marks = []
        for k, (label, marker) in enumerate(_FIRST_RUNS.items() if firsts else (), 1):
            places, speedups = [x[0] for x in firsts], [x[k] for x in firsts]
            marks += axes.plot(speedups, places, marker, color=_INK, markersize=3, label=label)
        axes.set_yticks(range(len(labels)), labels)
        for place in headings:
            axes.get_yticklabels()[place].set_fontweight("bold")
        ends = [value for _, *pair in bars + firsts for value in pair]
        axes.set_xlim(min([*ends, 1]) / 1.5, max([*ends, 1]) * 4)
        axes.set_ylim(len(labels), -1)
        axes.axvline(1, color=_INK, linewidth=0.8)
        axes.grid(axis="x", color="#dddddd")
        axes.set_axisbelow(True)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.tick_params(axis="x", top=True, labeltop=True)
        axes.tick_params(axis="y", length=0)
        axes.set_xlabel("Speed-up: the other side's time over ours")
        legend = [
            Patch(color=_MET, label="target met"),
            Patch(color=_MISSED, label="target missed"),
            Line2D([], [], marker="|", color="black", linestyle="", markersize=9, label="target"),
            *marks,
        ]
        figure.legend(handles=legend, loc="outside upper right", ncols=5, frameon=False)
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
