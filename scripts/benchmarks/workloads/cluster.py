"""A Dask cluster on loopback, and what a call takes of it."""

from __future__ import annotations

import contextlib
import logging
import re
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import Call
from benchmarks.harness.tables import amount
from galley_mlir.runtime.counters import COUNTERS


@dataclass(frozen=True)
class Usage:
    seconds: float
    busy: list[float]
    """For each worker, the seconds that it spent in tasks."""
    compiling: list[float]
    """The part of that which went into making or loading kernels."""
    cpu: list[float]
    peaks: list[int]
    """Resident bytes, since the worker started."""
    moved: int
    """Bytes to the workers, between them and from them."""
    tasks: int

    def __str__(self) -> str:
        busy, cpu = (" and ".join(map(amount, each)) for each in (self.busy, self.cpu))
        moved = amount(self.moved, "bytes")
        return f"{self.tasks} tasks computed for {busy} (CPU {cpu}) and moved {moved}"


class _Counters(NamedTuple):
    cpu: float
    compiling: float
    sent: int
    peak: int


@contextlib.contextmanager
def cluster_of(workers: int, memory_limit: int) -> Iterator[Any]:
    """New processes, with an empty kernel cache."""
    import distributed

    with (
        tempfile.TemporaryDirectory(prefix="galley-bench-") as cache,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            env={"GALLEY_MLIR_CACHE_DIR": cache},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def usage_of(client: Any, call: Call) -> tuple[Any, Usage]:
    import distributed

    before = client.run(_counters)
    with distributed.get_task_stream(client) as stream:
        start = time.perf_counter()
        value = call()
        seconds = time.perf_counter() - start
    after = client.run(_counters)
    if after.keys() != before.keys():
        raise RuntimeError("a worker died, probably of its memory limit")
    busy: dict[str, float] = defaultdict(float)
    for task in stream.data:
        spans = (span for span in task["startstops"] if span["action"] == "compute")
        busy[task["worker"]] += sum(span["stop"] - span["start"] for span in spans)
    uploaded = sum(task["nbytes"] for task in stream.data if str(task["key"]).startswith("upload"))
    return value, Usage(
        seconds,
        [busy[worker] for worker in after],
        [after[worker].compiling - before[worker].compiling for worker in after],
        [after[worker].cpu - before[worker].cpu for worker in after],
        [after[worker].peak for worker in after],
        uploaded + sum(after[worker].sent - before[worker].sent for worker in after),
        len(stream.data),
    )


def _counters(dask_worker: Any) -> _Counters:
    sent = dask_worker.transfer_outgoing_bytes_total
    return _Counters(time.process_time(), COUNTERS.compiling_seconds, sent, _peak())


def _peak() -> int:
    """Linux's `ru_maxrss` would include the peak of the process that started this one."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024
