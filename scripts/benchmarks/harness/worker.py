"""The process of one suite. It prints each row, and appends it to a file as a line of JSON."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that its threads can be limited)
from threadpoolctl import threadpool_limits

from benchmarks.harness import Case, Row, Settings
from benchmarks.harness.cases import chosen_cases
from benchmarks.harness.isolation import ChildFailedError, isolated
from benchmarks.harness.tables import as_line


def run_suite(suite: str, settings: Settings, output: Path) -> None:
    def record(case: str, row: Row) -> None:
        row = replace(row, case=case, quick=settings.quick)
        print(as_line(row), flush=True)
        with output.open("a") as file:
            file.write(json.dumps(asdict(row), default=lambda number: number.item()) + "\n")

    def measure(case: Case) -> None:
        with threadpool_limits(1):
            for row in case.measure():
                record(case.name, row)

    for case in chosen_cases(suite, settings):
        try:
            isolated(partial(measure, case), case.timeout)
        except ChildFailedError as error:
            record(case.name, Row(case.name, error=str(error)))


if __name__ == "__main__":
    run_suite(sys.argv[1], Settings(**json.loads(sys.argv[2])), Path(sys.argv[3]))
