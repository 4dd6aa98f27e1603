"""The options of a call, checked once."""

from __future__ import annotations

import difflib
import numbers
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.memory import parse_bytes
from galley_mlir.target import Target
from galley_mlir.threadsafe import kept_property

BACKENDS = ("mlir", "duckdb", "dask")
"""The packages in `backends` that have a `BACKEND`."""

_CHOICES = {
    "search": ("exact", "greedy"),
    "passes": ("tuned", "stock"),
    "backend": BACKENDS,
}
_NAMES = (
    *_CHOICES,
    *"threads memory_limit estimator distribute dump_dir progress max_steps".split(),
)


@dataclass(frozen=True)
class Options:
    """The options of `run` that shape a plan, and so are part of each cache's key."""

    threads: int
    memory_limit: int | None = None
    search: str = "exact"
    estimator: Any = field(default="chain", compare=False)
    distribute: bool = True
    passes: str = "tuned"
    backend: str = "mlir"
    dump_dir: str | None = None
    progress: bool = False
    max_steps: int | None = None
    """The most passes that a loop may make each time it runs, unless it has a limit of its own."""
    keeps_backgrounds: bool = True
    """Whether a result may stay stored entries over a background. No caller can set it."""
    estimator_key: str | int = "chain"
    """A name, or the identity of the user's object, which need not be hashable."""

    @kept_property
    def is_watched(self) -> bool:
        """Whether a run counts its memory, shows its progress or is dumped."""
        return self.progress or self.memory_limit is not None or self.dump_dir is not None


def parse_options(**given: Any) -> Options:
    """Check the keywords of `run` other than `outputs`, `format` and `extents`."""
    for name in given.keys() - _NAMES:
        close = difflib.get_close_matches(name, (*_NAMES, "outputs", "format", "extents"), 1)
        hint = (
            f"Did you mean {close[0]}?"
            if close and close[0] != name
            else f"The options are {', '.join(_NAMES)}."
        )
        raise ProgramError(f"There is no option {name!r} here. {hint}")
    for name, choices in _CHOICES.items():
        if name in given and not (isinstance(given[name], str) and given[name] in choices):
            raise ProgramError(
                f"{name} must be {' or '.join(map(repr, choices))}, not {given[name]!r}."
            )
    for name in given.keys() & {"distribute", "progress"}:
        if not isinstance(given[name], bool | np.bool_):
            raise ProgramError(f"{name} must be True or False, not {given[name]!r}.")
    estimator = given.get("estimator", "chain")
    resolve_estimator(estimator)
    limit, folder = given.get("memory_limit"), given.get("dump_dir")
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise ProgramError(f"dump_dir must be the path of a folder, not {folder!r}.")
    checked: dict[str, Any] = {
        "threads": _thread_count(given.get("threads")),
        "memory_limit": None if limit is None else parse_bytes(limit),
        "dump_dir": None if folder is None else os.fsdecode(folder),
        "max_steps": checked_max_steps(given.get("max_steps")),
        "estimator_key": estimator if isinstance(estimator, str) else id(estimator),
    }
    return Options(**given | checked)


def checked_max_steps(steps: Any) -> int | None:
    if steps is None:
        return None
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 0:
        raise ProgramError(f"max_steps must be a whole number from 0 up, or None, not {steps!r}.")
    return min(int(steps), 2**63 - 1)


def _thread_count(threads: Any) -> int:
    if threads is None:
        return Target.cores()
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
        raise ProgramError(f"threads must be a positive integer or None, not {threads!r}.")
    return int(threads)
