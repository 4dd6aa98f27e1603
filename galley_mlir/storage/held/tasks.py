"""Builds Dask tasks and waits for them, with the cluster's failures as `BackendError`s."""

from __future__ import annotations

import concurrent.futures
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.delayed import Delayed

from galley_mlir.errors import BackendError, MemoryLimitError
from galley_mlir.storage.held.block import Block
from galley_mlir.storage.held.forks import inherited_clients
from galley_mlir.threadsafe import ignoring_warning


def task(
    function: Callable[..., Any], *operands: Delayed, label: str = "", **settings: Any
) -> Delayed:
    """A task for `function(*operands, **settings)`. Dask never looks inside the settings."""
    key = f"{label or function.__name__.strip('_')}-{uuid.uuid4().hex}"
    bound = functools.partial(_call, function, **settings)
    return dask.delayed(bound, name=key, traverse=False)(*operands, dask_key_name=key)


class _OutOfMemoryError(Exception):
    """Carries a `MemoryError` from a worker to the client: Dask cannot pickle its subclasses."""


def _call(function: Callable[..., Any], /, *operands: Any, **settings: Any) -> Any:
    try:
        return function(*operands, **settings)
    except MemoryError as error:
        message = str(error) or "It ran out of memory."
    raise _OutOfMemoryError(message)  # out here, so that it does not carry the original along


def upload(block: Block) -> Delayed:
    """A task that holds the block, so that the scheduler can restore it if a worker dies."""
    return task(_uploaded, block=block)


def _uploaded(block: Block) -> Block:
    return block


def fetch(tasks: Sequence[Delayed], client: Any) -> list[Any]:
    """The tasks' results. With no client, Dask's current scheduler computes them."""
    with _failures(tasks, client):
        if client is None:
            return list(dask.compute(*tasks))
        return client.compute(list(tasks), sync=True)


@contextmanager
def kept(tasks: Sequence[Delayed], client: Any) -> Iterator[list[Delayed]]:
    """Start the tasks. Their results stay on the workers for as long as the yielded ones live.

    An error cancels them, or a kept traceback would keep them running. With no client, they are
    computed whenever they are needed.
    """
    if client is None or not tasks:
        yield list(tasks)
        return
    from distributed import futures_of

    with _failures(tasks, client):
        started = client.persist(list(tasks))
    try:
        yield started
    except BaseException:
        if client.status == "running":
            # A task that is only a name for an earlier result belongs to another tensor.
            earlier = {future.key for future in futures_of(list(tasks))}
            with suppress(OSError):
                client.cancel([x for x in futures_of(started) if x.key not in earlier])
        raise


def refuse_inherited(tasks: Sequence[Delayed], client: Any) -> None:
    """Raise if the tasks need the cluster of the process that this one was forked from."""
    if not inherited_clients:
        return
    from distributed import futures_of

    holders = [client, *(future.client for future in futures_of(list(tasks)))]
    if any(holder in inherited_clients for holder in holders):
        raise BackendError(
            "This tensor is on the Dask cluster of the process that this one was forked from. "
            "Fetch it before the fork, as with to_numpy() or to_scipy(), or compute it again here."
        )


@contextmanager
def _failures(tasks: Sequence[Delayed], client: Any) -> Iterator[None]:
    refuse_inherited(tasks, client)
    if client is not None and client.status != "running":
        raise BackendError(
            "The Dask client that held this tensor is closed. Fetch results before closing it."
        )
    try:
        with ignoring_warning("Sending large graph"):
            yield
    except _OutOfMemoryError as error:
        raise MemoryLimitError(f"In a Dask task: {error}") from None
    except concurrent.futures.CancelledError as error:
        raise BackendError(f"Dask cancelled the work or lost its data: {error}") from error
    except Exception as error:
        if type(error).__name__ not in ("KilledWorker", "CommClosedError"):
            raise
        raise BackendError(
            f"The Dask cluster failed: {error} Give the workers more memory, or use smaller chunks."
        ) from error
