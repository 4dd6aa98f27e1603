"""The rows of all suites, kept in one JSON file across runs."""

from __future__ import annotations

import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import psutil

from benchmarks.harness.rows import Row

_PACKAGES = (
    "numpy scipy scikit-learn igraph implicit python-graphblas duckdb sparse polars "
    "pandas torch dask"
).split()


@dataclass
class Results:
    machine: str = ""
    suites: dict[str, list[Row]] = field(default_factory=dict)

    @staticmethod
    def load(path: Path) -> Results:
        content = json.loads(path.read_text())
        suites = {name: list(map(Row.from_json, rows)) for name, rows in content["suites"].items()}
        return Results(content["machine"], suites)

    def save(self, path: Path) -> None:
        partial = path.with_name(path.name + ".partial")
        partial.write_text(json.dumps(asdict(self), indent=1) + "\n")
        partial.replace(path)

    def merge(self, suite: str, rows: Sequence[Row]) -> None:
        """The rows of a case that ran again take the place of its earlier ones."""
        earlier = self.suites.get(suite, [])
        merged: list[Row] = []
        for case in dict.fromkeys(row.case for row in (*earlier, *rows)):
            merged += [x for x in rows if x.case == case] or [x for x in earlier if x.case == case]
        if merged:
            self.suites[suite] = merged


def read_rows(path: Path) -> list[Row]:
    """From a file with a row on each line."""
    return [Row.from_json(json.loads(line)) for line in path.read_text().splitlines()]


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    parts = [
        models[0] if models else platform.machine(),
        f"{os.cpu_count()} cores",
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        f"Python {platform.python_version()}",
    ]
    for package in _PACKAGES:
        try:
            parts.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            continue
    return ", ".join(parts)
