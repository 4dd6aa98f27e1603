"""Checks the version and the form of a public class's pickled state, as it is read.

A state is a dict of plain values and arrays with a "version". It names none of our classes, so
they are free to move.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from galley_mlir.errors import GalleyError

Public = TypeVar("Public", bound=Callable[..., Any])


def public(definition: Public) -> Public:
    """Make pickles name a function or class as `galley_mlir.NAME`, so that its module may move."""
    definition.__module__ = "galley_mlir"
    return definition


@contextmanager
def reading(state: Any, name: str, version: int, error: type[GalleyError]) -> Iterator[None]:
    """Raise `error` if the state has another version, or if the block finds it malformed."""
    found = state.get("version") if isinstance(state, dict) else None
    if found != version:
        raise error(
            f"{name} has version {found}, and this release reads version {version}. "
            "Upgrade galley-mlir."
        )
    try:
        yield
    except GalleyError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as fault:
        raise error(
            f"{name} is corrupt: a part is missing or malformed ({fault}). Write it again."
        ) from fault
