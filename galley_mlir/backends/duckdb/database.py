"""Embedded databases, which calls borrow because opening one takes longer than most queries."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from galley_mlir.errors import BackendError, MemoryLimitError
from galley_mlir.storage.memory import describe_bytes

_CONFIGURATION = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "disabled_optimizers": "join_order,build_side_probe_side",
    "preserve_insertion_order": False,
}
_MOST_IDLE = 4
_idle: dict[int, list[Database]] = {}
"""By process, since a forked child must neither use nor close its parent's databases."""


class IntegerOverflowError(BackendError):
    """SQL that uses DuckDB's own integer arithmetic met a value that must wrap around."""


def import_duckdb() -> Any:
    try:
        import duckdb
    except ImportError:
        raise BackendError(
            "backend='duckdb' needs DuckDB; install it with: pip install 'galley-mlir[duckdb]'"
        ) from None
    return duckdb


class Database:
    """An in-memory database with a private folder to spill into."""

    def __init__(self) -> None:
        self._duckdb = import_duckdb()
        self.folder = tempfile.mkdtemp(prefix="galley-duckdb-")
        self._remove_folder = weakref.finalize(self, _remove, self.folder, os.getpid())
        self.connection = self._duckdb.connect(
            config={**_CONFIGURATION, "temp_directory": self.folder}
        )
        self.connection.execute("SET enable_progress_bar = false")
        self._threads = self._memory_limit = 0

    def limit(self, threads: int, memory_limit: int) -> None:
        if threads != self._threads:
            self._threads = threads
            self.run(f"SET threads = {threads:d}")
        if memory_limit != self._memory_limit:
            self._memory_limit = memory_limit
            self.run(f"SET memory_limit = '{memory_limit:d}B'")

    def run(self, sql: str) -> list[tuple[Any, ...]]:
        with self._own_errors():
            return self.connection.execute(sql).fetchall()

    def columns(self, sql: str) -> dict[str, Any]:
        with self._own_errors():
            return self.connection.execute(sql).fetchnumpy()

    def close(self) -> None:
        self.connection.interrupt()
        self.connection.close()
        self._remove_folder()

    @contextmanager
    def _own_errors(self) -> Iterator[None]:
        duckdb = self._duckdb
        try:
            yield
        except (duckdb.OutOfRangeException, duckdb.ConversionException) as error:
            raise IntegerOverflowError(_failure(error)) from error
        except (duckdb.OutOfMemoryException, MemoryError) as error:
            raise MemoryLimitError(
                f"DuckDB cannot run a query in {describe_bytes(self._memory_limit)}, even by "
                "spilling to disk. Raise memory_limit, or use fewer threads."
            ) from error
        except duckdb.Error as error:
            raise BackendError(_failure(error)) from error
        except RuntimeError as error:
            # DuckDB reports whatever a signal handler raised, such as Ctrl-C, in this way.
            interruption = error.__cause__ or error.__context__
            if "interrupted" in str(error):
                raise interruption or KeyboardInterrupt from None
            raise


def _failure(error: Exception) -> str:
    return f"DuckDB could not run a query ({str(error).splitlines()[0]}); use backend='mlir'"


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def borrow(threads: int, memory_limit: int) -> Iterator[Database]:
    """A database for one call alone, which must leave it empty. After an error it is closed."""
    idle = _idle.setdefault(os.getpid(), [])
    try:
        database = idle.pop()
    except IndexError:
        database = Database()
    try:
        database.limit(threads, memory_limit)
        yield database
    except BaseException:
        database.close()
        raise
    if len(idle) < _MOST_IDLE:
        idle.append(database)
    else:
        database.close()
