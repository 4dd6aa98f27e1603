"""Embedded databases, which calls borrow because opening one takes longer than most queries."""

from __future__ import annotations

import ctypes
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from galley_mlir.errors import BackendError, MemoryLimitError
from galley_mlir.storage.memory import describe_bytes

Result = TypeVar("Result")
_RETRY_SECONDS = 0.05
"""How often to interrupt again: an interrupt that comes before its query starts is lost."""

_CONFIGURATION: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "disabled_optimizers": "join_order,build_side_probe_side",
    "preserve_insertion_order": False,
}
_MOST_IDLE = 4
_idle: list[Database] = []
_open: weakref.WeakSet[Database] = weakref.WeakSet()


def _abandon_databases() -> None:
    """Leak the parent's databases in a forked child. To free one would wait for its threads."""
    for database in _open:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(database))
        database._remove_folder.detach()
    _open.clear()
    _idle.clear()


os.register_at_fork(after_in_child=_abandon_databases)


class IntegerOverflowError(BackendError):
    """SQL that uses DuckDB's own integer arithmetic met a value that must wrap around."""


class Database:
    """An in-memory database with a private folder to spill into."""

    def __init__(self) -> None:
        import duckdb

        self._duckdb = duckdb
        self._thread = ThreadPoolExecutor(1, "galley-duckdb")
        self.folder = tempfile.mkdtemp(prefix="galley-duckdb-")
        self._remove_folder = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        settings = _CONFIGURATION | {"temp_directory": self.folder}
        self._instance = self.connection = duckdb.connect(config=settings)
        self._threads = self._memory_limit = 0
        _open.add(self)

    def begin(self, threads: int, memory_limit: int) -> None:
        """Open a new connection, whose tables and views all go when it is closed."""
        self.connection = self._instance.cursor()
        self.connection.execute("SET enable_progress_bar = false")
        if threads != self._threads:
            self._threads = threads
            self.run(f"SET threads = {threads:d}")
        if memory_limit != self._memory_limit:
            self._memory_limit = memory_limit
            self.run(f"SET memory_limit = '{memory_limit:d}B'")

    def run(self, sql: str) -> list[tuple[Any, ...]]:
        return self._execute(lambda: self.connection.execute(sql).fetchall())

    def columns(self, sql: str) -> dict[str, Any]:
        return self._execute(lambda: self.connection.execute(sql).fetchnumpy())

    def close(self) -> None:
        self._thread.shutdown(wait=False)
        self._instance.close()
        self._remove_folder()

    def _interruptible(self, job: Callable[[], Result]) -> Result:
        """Run the job off the main thread, since DuckDB may not look at signals for hours."""
        if threading.current_thread() is not threading.main_thread():
            return job()
        try:
            running = self._thread.submit(job)
        except RuntimeError:  # the interpreter is shutting down
            return job()
        try:
            return running.result()
        finally:
            while not running.done():
                self.connection.interrupt()
                wait([running], _RETRY_SECONDS)

    def _execute(self, job: Callable[[], Result]) -> Result:
        duckdb = self._duckdb
        try:
            return self._interruptible(job)
        except (duckdb.OutOfMemoryException, MemoryError) as error:
            raise MemoryLimitError(
                f"DuckDB cannot run a query in {describe_bytes(self._memory_limit)}, even by "
                "spilling to disk. Raise memory_limit, or use fewer threads."
            ) from error
        except duckdb.Error as error:
            overflowed = isinstance(error, duckdb.OutOfRangeException | duckdb.ConversionException)
            failure = IntegerOverflowError if overflowed else BackendError
            reason = str(error).splitlines()[0]
            raise failure(f"DuckDB could not run a query ({reason}); use backend='mlir'") from error


@contextmanager
def borrow(threads: int, memory_limit: int) -> Iterator[Database]:
    """Lend a database to one call. It is kept for the next, unless the call raises."""
    try:
        database = _idle.pop()
    except IndexError:
        database = Database()
    try:
        database.begin(threads, memory_limit)
        yield database
    except BaseException:
        database.close()
        raise
    database.connection.close()
    if len(_idle) < _MOST_IDLE:
        _idle.append(database)
    else:
        database.close()
