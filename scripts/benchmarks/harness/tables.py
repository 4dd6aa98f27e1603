"""Rows as lines for a terminal, and as Markdown tables."""

from __future__ import annotations

import importlib
from collections import Counter
from collections.abc import Iterable, Sequence

from benchmarks.harness.results import Results
from benchmarks.harness.rows import Cold, Row

_UNITS = {
    "seconds": ((1, "s"), (1e-3, "ms"), (1e-6, "µs")),
    "bytes": ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")),
}


def title_of(suite: str) -> str:
    documentation = importlib.import_module(f"benchmarks.{suite}").__doc__ or suite
    return documentation.partition("\n")[0].rstrip(".")


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def amount(value: float | None, unit: str = "seconds") -> str:
    if value is None:
        return ""
    scale, symbol = next((x for x in _UNITS[unit] if value >= x[0]), _UNITS[unit][-1])
    return f"{number(value / scale)} {symbol}"


def _peak(size: int | None) -> str:
    return "" if size is None else "<1 MB" if size < 1e6 else amount(size, "bytes")


def _cold(cold: Cold | None) -> str:
    if cold is None:
        return ""
    parts = " + ".join(map(amount, (cold.planning, cold.compiling, cold.execution)))
    return f"{amount(cold.total)} ({parts})"


def _ratio(row: Row) -> str:
    if not row.speedup:
        return ""
    return number(row.speedup) if row.at_most is None else f"{number(1 / row.speedup)} of it"


def _first_ratio(row: Row, which: int) -> str:
    return number(row.first_speedups[which]) if row.first_speedups else ""


def _target(row: Row) -> str:
    if row.at_most is not None:
        return f"≤ {row.at_most:g}"
    return "" if row.at_least is None else f"≥ {row.at_least:g}"


def _peer(row: Row, name: str | None) -> str:
    return "" if name is None else f"{name} {amount(row.peers[name], row.unit)}"


def as_line(row: Row) -> str:
    if row.error:
        return f"{row.name:<52} FAILED: {row.error}"
    ours, peer = amount(row.ours, row.unit), _peer(row, row.best_peer)
    line = f"{row.name:<52} {ours:>8}  {peer:<34} {_ratio(row):>11} {_target(row):<6} {row.verdict}"
    details = [
        row.first_speedups and f"second process {_first_ratio(row, 0)}",
        row.first_speedups and f"no cache {_first_ratio(row, 1)}",
        row.second and f"second {_cold(row.second)}",
        row.cold and f"cold {_cold(row.cold)}",
        row.peak is not None and f"peak {_peak(row.peak)}",
        *(_peer(row, name) for name in row.peers if name != row.best_peer),
        row.note,
    ]
    shown = "; ".join(detail for detail in details if detail)
    return line.rstrip() + (f"\n    {shown}" if shown else "")


def as_table(rows: Sequence[Row]) -> str:
    """Columns that no row fills are left out."""
    columns = {
        "Work": [x.name.replace("*", r"\*") + " (quick)" * x.quick for x in rows],
        "Ours": [amount(x.ours, x.unit) for x in rows],
        "Against": [_peer(x, x.best_peer) for x in rows],
        "Ratio": [_ratio(x) for x in rows],
        "Target": [_target(x) for x in rows],
        "Verdict": [x.verdict if x.verdict in ("met", "") else f"**{x.verdict}**" for x in rows],
        "Ratio, second process": [_first_ratio(x, 0) for x in rows],
        "Ratio, no cache": [_first_ratio(x, 1) for x in rows],
        "Second process (plan + load + run)": [_cold(x.second) for x in rows],
        "Cold (plan + compile + run)": [_cold(x.cold) for x in rows],
        "Peak": [_peak(x.peak) for x in rows],
        "Their peak": [_peak(x.peer_peak) for x in rows],
        "Note": [(x.error or x.note).replace("|", r"\|") for x in rows],
    }
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    lines = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def tally(rows: Iterable[Row]) -> str:
    counts = Counter(row.verdict for row in rows)
    return f"Targets met: {counts['met']}. Missed: {counts['missed']}. Failed: {counts['FAILED']}."


def as_markdown(results: Results) -> str:
    sections = [f"### {title_of(x)}\n\n{as_table(rows)}" for x, rows in results.suites.items()]
    everything = [row for rows in results.suites.values() for row in rows]
    return "\n\n".join([f"{results.machine}. {tally(everything)}", *sections]) + "\n"
