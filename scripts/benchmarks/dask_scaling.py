"""Dask, on worker processes of one thread each.

The rows for 10 and 100 workers are projections, not measurements.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, WrongAnswerError, check
from benchmarks.harness.tables import amount
from benchmarks.workloads import data
from benchmarks.workloads.cluster import Usage, cluster_of, usage_of
from galley_mlir.storage.ingest import as_storage

CLIQUES = {5: 517_965_151, 6: 7_830_937_838}
"""In facebook_combined."""

WORKER_MEMORY = 10**9
REGRESSION = """
    X[i,j] = sum[s,p](L[i,s,p] * (S[s,j] + P[p,j]))
    y[i]   = sum[j](X[i,j] * theta[j])
"""
SUPPLIERS, PARTS, FEATURES = 10_000, 200_000, 100
CHUNKS, CHUNK_ROWS = 100, 640_000

NETWORK_BYTES_A_SECOND = 1.25e9
"""10 Gbit/s. The projection sends all bytes through one such link."""
SCHEDULER_SECONDS_A_TASK = 1e-3
"""An assumption, like the network's speed."""


def cases(settings: Settings) -> Iterator[Case]:
    yield Case("dask cliques", partial(cliques, settings), timeout=900)
    yield Case("dask regression", partial(regression, settings), timeout=900)


def cliques(settings: Settings) -> Iterator[Row]:
    """A few vertices have most of the cliques, so even cuts would leave a worker idle."""
    size = 5 if settings.quick else 6
    indices = "abcdef"[:size]
    factors = " * ".join(f"U[{a},{b}]" for a, b in itertools.combinations(indices, 2))
    program = f"t = sum[{','.join(indices)}]({factors})"
    tensors = {"U": gm.tensor(sp.triu(data.graph("facebook_combined"), 1, "csr"))}
    gm.compile(program, tensors)  # so that neither run pays for this process's imports
    usages = []
    for workers in (1, 2):
        with cluster_of(workers, WORKER_MEMORY) as client:
            count, usage = usage_of(client, lambda: gm.run(program, tensors, backend="dask"))
        check(count, CLIQUES[size], "the known count")
        usages.append(usage)
    one, two = usages
    name = f"{size}-cliques of facebook"
    note = f"{two}; one worker took {amount(one.cpu[0])} of CPU"
    target = None if settings.quick else 1.5
    yield Row(f"{name}, two workers", two.seconds, {"one worker": one.seconds}, target, note=note)
    yield from projections(name, two, more_tasks=True)


def regression(settings: Settings) -> Iterator[Row]:
    """The fact table is generated a chunk at a time, and the predictions stay on the workers."""
    import dask
    import dask.array as da

    chunks, rows = (8, 100_000) if settings.quick else (CHUNKS, CHUNK_ROWS)
    facts = da.map_blocks(
        lambda block_id: _facts(block_id[0], rows),
        chunks=((rows,) * chunks, (SUPPLIERS,), (PARTS,)),
        meta=sp.coo_array((0, 0, 0)),
        dtype=float,
    )
    S, P = (data.uniform(n, FEATURES, 0.05, seed=n) for n in (SUPPLIERS, PARTS))
    theta = data.dense(FEATURES)
    size = chunks * as_storage(_facts(0, rows)).nbytes

    with (
        cluster_of(2, WORKER_MEMORY) as client,
        dask.config.set({"galley-mlir.fetch-below": 0}),
    ):
        tensors = {"L": facts, "S": S, "P": P, "theta": theta}
        y, usage = usage_of(client, lambda: gm.run(REGRESSION, tensors, backend="dask"))
        scores = dask.delayed((S @ theta, P @ theta))
        blocks = y.to_dask().rechunk(rows).to_delayed()
        errors = dask.compute(*(dask.delayed(_error)(x, n, scores) for n, x in enumerate(blocks)))
    if not np.max(errors) < 1e-9:
        raise WrongAnswerError(f"off by {np.max(errors):.3g} for NumPy")

    name = f"Linear regression, {chunks * rows:,} rows"
    note = f"the fact table has {amount(size, 'bytes')}; {usage}"
    yield Row(f"{name}, two workers", usage.seconds, note=note)
    for number, peak in enumerate(usage.peaks, 1):
        limits = {"its limit": WORKER_MEMORY}
        yield Row(f"{name}, peak of worker {number}", peak, limits, at_most=1, unit="bytes")
    yield from projections(name, usage, more_tasks=False)


def _keys(chunk: int, rows: int) -> list[Any]:
    random = np.random.default_rng(chunk)
    return [random.integers(extent, size=rows, dtype=np.int32) for extent in (SUPPLIERS, PARTS)]


def _facts(chunk: int, rows: int) -> Any:
    coords = (np.arange(rows, dtype=np.int32), *_keys(chunk, rows))
    return sp.coo_array((np.ones(rows), coords), (rows, SUPPLIERS, PARTS))


def _error(block: Any, chunk: int, scores: tuple[Any, Any]) -> float:
    predicted = block if isinstance(block, np.ndarray) else block.todense()
    by_supplier, by_part = map(np.take, scores, _keys(chunk, len(predicted)))
    return float(abs(predicted - by_supplier - by_part).max())


def projections(name: str, two: Usage, *, more_tasks: bool) -> Iterator[Row]:
    """From the run on two workers, taking every byte that it moved to be a broadcast.

    Time outside tasks and each worker's compiling stay as they are. The rest is shared as
    unevenly as it was measured. More workers get more tasks, unless chunks fix their number.
    Times are scaled by the share of a core that a busy worker got, which is 1 on an idle machine.
    """
    share = min(sum(two.cpu) / sum(two.busy), 1)
    imbalance = max(two.busy) / np.mean(two.busy)
    serial = share * (max(two.seconds - max(two.busy), 0) + max(two.compiling))
    for workers in (10, 100):
        compute = share * imbalance * (sum(two.busy) - sum(two.compiling)) / workers
        network = two.moved / 2 * workers / NETWORK_BYTES_A_SECOND
        scheduling = two.tasks * (workers / 2 if more_tasks else 1) * SCHEDULER_SECONDS_A_TASK
        terms = {"serial": serial, "compute": compute, "network": network, "scheduler": scheduling}
        note = " + ".join(f"{amount(seconds)} {term}" for term, seconds in terms.items())
        yield Row(f"{name}, {workers} workers (projected)", sum(terms.values()), note=note)
