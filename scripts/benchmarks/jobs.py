"""Whole jobs, against the fastest peer.

A peer runs the same algorithm in the library that one would use instead, and its result must agree.
A job has three figures, and each is a ratio to the fastest peer's best warm run:

- *No cache* is the first run in a new interpreter whose disk cache is empty.
- *Second process* is the first run in the next interpreter, which finds what that one left.
- *Warm* is the best later run there, taken in turns with the peers.

The first two are the better of two such pairs of processes. Starting Python, importing the
libraries and making the data are outside the clock for both sides. Ours starts from SciPy's and
NumPy's arrays, so validation, statistics and conversions are inside it in every run, but for the
table from which minibatches are drawn. So are tracing, planning, and loading or compiling kernels
in a first run. A peer gets the data in its own form beforehand. Both sides compute on one thread,
though kernels may compile on the other cores. With no cache MLIR starts to load at `gm.jit`, which
most jobs call before the clock starts.
"""

from __future__ import annotations

import compileall
import gc
import importlib.util
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

from benchmarks.harness import (
    Case,
    Cold,
    Row,
    Settings,
    compare,
    isolated,
    time_cold,
    time_peers,
    time_warm,
)
from benchmarks.workloads.jobs import EVERYDAY, JOBS

_TOLERANCE = 1e-7
"""Of the largest entry. Rounding grows over the passes of a job."""


def cases(settings: Settings) -> Iterator[Case]:
    for name in JOBS:
        yield Case(name, partial(_three_figures, name, settings))


def summary(rows: Sequence[Row]) -> Iterator[Row]:
    done = {row.name: row for row in rows if row.peers and row.cold and row.second}
    for label, names in (("The first ten", EVERYDAY), (f"All {len(JOBS)}", JOBS)):
        if not set(names) <= set(done):
            continue
        jobs = [done[name] for name in names]
        peers = {"the fastest peers": geometric_mean(min(x.peers.values()) for x in jobs)}
        for figure, seconds, target in (
            ("warm", [x.ours for x in jobs], 2),
            ("second process", [x.second.total for x in jobs], 1.2),
            ("no cache", [x.cold.total for x in jobs], 0.4),
        ):
            yield Row(f"{label}, geometric mean, {figure}", geometric_mean(seconds), peers, target)
        worst = min(jobs, key=lambda row: row.speedup)
        yield Row(f"{label}, the worst job, warm", worst.ours, worst.peers, 1, note=worst.name)


def _three_figures(name: str, settings: Settings) -> Iterator[Row]:
    os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    for package in ("galley_mlir", "galley_passes"):  # an installed package has its bytecode
        for folder in importlib.util.find_spec(package).submodule_search_locations:
            compileall.compile_dir(folder, quiet=2)
    empty, filled = [], []
    for is_last in [True] if settings.quick else [False, True]:
        with tempfile.TemporaryDirectory(prefix="galley-bench-") as cache:
            in_new_process = partial(isolated, kernel_cache=cache, new_interpreter=True)
            empty.append(in_new_process(partial(_runs, name))[0])
            first, row = in_new_process(partial(_runs, name, settings if is_last else None))
            filled.append(first)
    cold, second = (min(runs, key=lambda run: run.total) for runs in (empty, filled))
    yield replace(row, cold=cold, second=second)


def _runs(name: str, settings: Settings | None = None) -> tuple[Cold, Row | None]:
    """A job's first run and, if there are settings for them, its warm runs beside the peers."""
    job = JOBS[name]()
    gc.collect()  # or what the imports left would be collected in the first run
    first = time_cold(job.ours)[1]
    if settings is None:
        return first, None
    ours = time_warm(job.ours, settings)
    peers = time_peers(job.peers(), ours, settings, tolerance=_TOLERANCE)
    return first, compare(name, ours, peers, at_least=1)
