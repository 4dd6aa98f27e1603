"""Finds or starts the cluster, and reads what it offers and how it is to be used."""

from __future__ import annotations

import atexit
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.config
import dask.system
import distributed
from dask.utils import parse_bytes, parse_timedelta

from galley_mlir.backends.dask import costs
from galley_mlir.errors import BackendError
from galley_mlir.storage.held.forks import inherited_clients
from galley_mlir.threadsafe import ProcessLock

_WAIT_FOR_WORKERS = 60
_PARTS_A_THREAD = 16
"""More parts than threads let Dask even out what the estimates miss."""
_PARTS_IN_MEMORY = 6
"""How many parts' operands a thread's memory must hold, to leave room for copies and layouts."""

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
_OWN_CLIENT = "galley-mlir"

_starting = ProcessLock()


class Resources(NamedTuple):
    """What the cluster offers, and the user's settings."""

    workers: int
    threads: int  # of all the workers together
    worker_memory: int  # bytes, of the smallest worker
    part_memory: int  # bytes that the operands of one part should not exceed
    task_seconds: float  # what Dask spends on one part
    bandwidth: float  # bytes a second
    parts_a_thread: int = _PARTS_A_THREAD


def current_client() -> Any:
    """Dask's current client, or else that of a new local cluster."""
    with _starting:
        with contextlib.suppress(ValueError):
            return distributed.get_client()
        if any(x._set_as_default and _OWN_CLIENT not in x.id for x in inherited_clients):
            raise BackendError(
                "The current Dask client belongs to the process that this one was forked from. "
                "Connect again here with Client(address), or start processes by 'spawn'."
            )
        return _own_client()


def _own_client() -> Any:
    """Start a cluster whose worker is in this process, so that a script needs no `__main__` guard.

    Its client becomes Dask's current one, since only it can compute a result's `to_dask()`.
    """
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=dask.system.CPU_COUNT,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        # Each serves health checks even with no dashboard, by default on every interface.
        scheduler_kwargs={"dashboard_address": _ANY_LOOPBACK_PORT},
        worker_dashboard_address=_ANY_LOOPBACK_PORT,
    )
    client = distributed.Client(cluster, name=_OWN_CLIENT)
    atexit.register(cluster.close)
    atexit.register(client.close)
    return client


def resources_of(client: Any) -> Resources:
    if not client.nthreads():
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        except TimeoutError:
            raise BackendError("The Dask cluster has no workers. Start one, or scale it.") from None
    workers = client.run_on_scheduler(_threads_and_memory)
    part_memory = min(memory // threads for threads, memory in workers) // _PARTS_IN_MEMORY
    return Resources(
        len(workers),
        sum(threads for threads, _ in workers),
        min(memory for _, memory in workers),
        setting("part-memory", part_memory),
        setting("task-overhead", costs.TASK_OVERHEAD, parse_timedelta, least=0),
        setting("bandwidth", costs.BANDWIDTH),
        setting("parts-a-thread", _PARTS_A_THREAD, int),
    )


def setting(
    name: str, default: Any, parse: Callable[[Any], Any] = parse_bytes, least: int = 1
) -> Any:
    given = dask.config.get(f"galley-mlir.{name}", default)
    with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, IndexError):
        if (value := parse(given)) >= least:
            return value
    raise BackendError(
        f"Dask's setting galley-mlir.{name} cannot be {given!r}. Its default is {default!r}."
    )


def _threads_and_memory(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(w.nthreads, w.memory_limit or 2**60) for w in dask_scheduler.workers.values()]
