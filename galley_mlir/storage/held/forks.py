"""Cuts a forked child off from its parent's Dask clients and clusters.

A child inherits those objects without the threads that serve them, so any use of one would wait
for ever. Its exit would also remove the parent's spill folders and end the parent's workers. Dask
has no support for this, so the child marks them closed and drops their clean-ups.
"""

from __future__ import annotations

import multiprocessing.process
import os
import sys
import threading
import uuid
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_CLOCK_SEQUENCES = 2**14

inherited_clients: list[Any] = []
"""The clients that were open in the parent. Keeping them keeps their sockets from being closed."""


def _disown_everything() -> None:
    """Drop all that was inherited. It must run before this process starts a client or cluster."""
    _restart_locks_and_pools()
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return
    for client in _open_clients():
        inherited_clients.append(client)
        client.status = "closed"
        if setting := getattr(client, "_set_config", None):  # it made Dask compute on the client
            setting.__exit__(None, None, None)
    distributed.client._current_client.set(None)
    for cluster in list(distributed.SpecCluster._instances):
        cluster.status = distributed.Status.closed
    for finalizer, info in list(weakref.finalize._registry.items()):  # type: ignore[attr-defined]
        if _is_dasks(getattr(info.func, "__module__", None)):
            finalizer.detach()
    children = multiprocessing.process._children  # type: ignore[attr-defined]
    children -= {process for process in children if process.name.startswith("Dask")}


def _restart_locks_and_pools() -> None:
    """Reset Dask's global locks and pools, which may still count on threads of the parent."""
    for name, module in list(sys.modules.items()):
        for value in list(getattr(module, "__dict__", {}).values()) if _is_dasks(name) else ():
            if type(value) in _LOCKS:
                value._at_fork_reinit()
            elif issubclass(type(value), ThreadPoolExecutor):
                ThreadPoolExecutor.__init__(value, value._max_workers, value._thread_name_prefix)


def _is_dasks(module: str | None) -> bool:
    return (module or "").partition(".")[0] in ("dask", "distributed")


def _open_clients() -> list[Any]:
    distributed = sys.modules.get("distributed")
    clients = list(distributed.Client._instances) if distributed else []
    return [client for client in clients if client.status != "closed"]


def _was_made_elsewhere(client: Any) -> bool:
    """Whether another process made the client, whose id holds the low bits of that one's pid."""
    with suppress(ValueError):
        made = uuid.UUID(client.id[-36:])
        return made.version == 1 and made.clock_seq != os.getpid() % _CLOCK_SEQUENCES
    return False


os.register_at_fork(after_in_child=_disown_everything)
if (_clients := _open_clients()) and all(map(_was_made_elsewhere, _clients)):
    _disown_everything()  # the fork came before this module's import
