"""Run a function in a forked process, where a crash or a lack of memory ends nothing else.

The parent never runs a program itself, so each child starts with no plan, no kernel and no MLIR.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import tempfile
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import psutil

Result = TypeVar("Result")


class ChildFailedError(Exception):
    pass


def isolated(
    function: Callable[[], Result],
    timeout: float | None = None,
    kernel_cache: str | None = None,
    *,
    new_interpreter: bool = False,
) -> Result:
    """The kernel cache is an empty folder unless one is given. The result must pickle.

    For a new interpreter the function must too. It copies no page as it first touches it, which
    in a forked child doubles the time of a call of a few milliseconds.
    """
    context: Any = multiprocessing.get_context("spawn" if new_interpreter else "fork")
    receiver, sender = context.Pipe(duplex=False)
    with receiver, tempfile.TemporaryDirectory(prefix="galley-bench-") as empty:
        child = context.Process(target=_serve, args=(function, sender, kernel_cache or empty))
        child.start()
        sender.close()
        try:
            if not receiver.poll(timeout):
                raise ChildFailedError(f"stopped after {timeout:g} s")
            failure, result = receiver.recv()
            child.join(10)
        except EOFError:
            child.join()
            raise ChildFailedError(describe_exit(child.exitcode or 0)) from None
        finally:
            if child.is_alive():
                _kill_with_descendants(psutil.Process(child.pid))
            child.join()
    if failure:
        raise ChildFailedError(failure)
    return result


def describe_exit(code: int) -> str:
    if code == -signal.SIGKILL:
        return "killed, probably for lack of memory"
    return f"crashed with {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"


def _serve(function: Callable[[], object], sender: Connection, kernel_cache: str) -> None:
    os.environ["GALLEY_MLIR_CACHE_DIR"] = kernel_cache
    try:
        sender.send(("", function()))
    except ChildFailedError as error:
        sender.send((str(error), None))
    except Exception as error:
        traceback.print_exc()
        sender.send((f"{type(error).__name__}: {error}".partition("\n")[0], None))


def _kill_with_descendants(process: psutil.Process) -> None:
    for each in (*process.children(recursive=True), process):
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()
