"""Tools for state that calls on several threads share."""

from __future__ import annotations

import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, Self, TypeVar, overload

Value = TypeVar("Value")


class kept_property(Generic[Value]):
    """A property that is computed at its first use, and then kept in the instance.

    It takes no lock: racing threads may each compute it, and all get the first one's value. On
    Python 3.11, `functools.cached_property` has one lock for all the instances of a class, so two
    such properties that read each other can deadlock.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Value: ...
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self._name, self._compute(instance))


class ProcessLock:
    """A lock for a module's state. It is free in a forked child, whoever held it in the parent."""

    def __init__(self) -> None:
        self._renew()
        os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


PYTHONS_PARSER = ProcessLock()
"""The lock to hold around `ast.parse`. In Python 3.11 that has one depth count for all threads, and
raises if another thread moves it."""


@contextmanager
def ignoring_warning(message: str) -> Iterator[None]:
    """Ignore the warnings that start with this text.

    It adds one filter and takes that out again. `warnings.catch_warnings` puts back a copy of the
    whole list, which undoes what other threads have done to it in the meantime.
    """
    entry: Any = ("ignore", re.compile(re.escape(message)), Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset
            filters.remove(entry)
