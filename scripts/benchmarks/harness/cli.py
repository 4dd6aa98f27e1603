"""Measure galley_mlir against its peers.

A row gives our time for a whole warm call, the fastest peer's, their ratio and its target. Below
it stand the first call's time with an empty kernel cache (planning + compiling + execution), the
rise in resident memory, and the other peers. All run on one thread unless the row says otherwise.
The peers are the package's `bench` extra. GALLEY_MLIR_DATA names the folder of public data.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from benchmarks import SUITES
from benchmarks.harness import Row, Settings
from benchmarks.harness.cases import SUMMARY, chosen_cases, summarise
from benchmarks.harness.chart import draw
from benchmarks.harness.isolation import describe_exit
from benchmarks.harness.results import Results, describe_machine, read_rows
from benchmarks.harness.tables import as_line, as_markdown, tally, title_of

_SCRIPTS = Path(__file__).parents[2]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "scripts/bench", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"by default all: {', '.join(SUITES)}")
    add("--only", default="", metavar="REGEX", help="run the cases whose name matches")
    add("--list", action="store_true", help="print the names of the cases, and run nothing")
    add(
        "--quick", action="store_true", help="small inputs and few repeats, to check that all works"
    )
    add("--no-peers", action="store_true", help="time only galley_mlir")
    add("--json", type=Path, metavar="FILE", help="merge the rows into this file, keeping others")
    add("--markdown", type=Path, metavar="FILE", help="write the tables, merged rows included")
    add("--chart", type=Path, metavar="FILE", help="draw the speed-ups as SVG")
    add("--no-run", action="store_true", help="only write tables and chart from the --json file")
    return parser


def main() -> int:
    """The exit status is 1 for a crash or a wrong answer, but not for a missed target."""
    parser = _parser()
    arguments = parser.parse_args()
    for unknown in set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown!r}; choose from {', '.join(SUITES)}")
    try:
        re.compile(arguments.only)
    except re.error as error:
        parser.error(f"--only needs a regular expression: {error}")
    has_earlier = arguments.json is not None and arguments.json.exists()
    if arguments.no_run and not has_earlier:
        parser.error("--no-run needs the --json file of an earlier run")
    settings = Settings(arguments.quick, not arguments.no_peers, arguments.only)
    chosen = {
        suite: [x.name for x in chosen_cases(suite, settings)]
        for suite in arguments.suites or SUITES
    }
    chosen = {suite: names for suite, names in chosen.items() if names}
    if not chosen:
        parser.error("--only matches no case; --list prints their names")
    if arguments.list:
        print("\n".join(f"{suite}: {name}" for suite, names in chosen.items() for name in names))
        return 0

    for path in filter(None, (arguments.json, arguments.markdown, arguments.chart)):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"there can be no folder for {path}: {error.strerror}")

    results = Results.load(arguments.json) if has_earlier else Results()
    measured: list[Row] = []
    for suite in () if arguments.no_run else chosen:
        print(f"== {title_of(suite)}", flush=True)
        start = time.perf_counter()
        rows = _run_suite(suite, settings)
        measured += rows + _merge(results, suite, rows, is_whole=not settings.only)
        print(f"({suite} took {time.perf_counter() - start:.0f} s)\n", flush=True)
        results.machine = describe_machine()
        results.suites = {x: results.suites[x] for x in SUITES if x in results.suites}
        if arguments.json:
            results.save(arguments.json)
    if measured:
        print(tally(measured))
    if arguments.markdown:
        arguments.markdown.write_text(as_markdown(results), encoding="utf-8")
    if arguments.chart:
        draw(results, arguments.chart)
    return int(any(row.error for row in measured))


def _merge(results: Results, suite: str, rows: list[Row], is_whole: bool) -> list[Row]:
    """Put the rows in place of earlier ones, and return the summary of all that the suite has."""
    earlier = results.suites.pop(suite, [])
    results.merge(suite, [] if is_whole else [row for row in earlier if row.case != SUMMARY])
    results.merge(suite, rows)
    summary = summarise(suite, results.suites.get(suite, []))
    results.merge(suite, summary)
    for row in summary:
        print(as_line(row))
    return summary


def _run_suite(suite: str, settings: Settings) -> list[Row]:
    path = os.pathsep.join(filter(None, [str(_SCRIPTS), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path}
    environment |= {"POLARS_MAX_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    with tempfile.NamedTemporaryFile("r", prefix="galley-bench-") as output:
        command = [sys.executable, "-P", "-m", "benchmarks.harness.worker"]
        command += [suite, json.dumps(asdict(settings)), output.name]
        code = subprocess.run(command, env=environment).returncode
        rows = read_rows(Path(output.name))
    if code:
        rows.append(Row(f"The rest of {suite}", error=describe_exit(code), case=suite))
    return rows
