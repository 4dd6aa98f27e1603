"""What a backend is given beside the plan, and what it can record of a run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galley_mlir.backends.options import Options
from galley_mlir.ir.formats import Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.redo import condemns, masks_of
from galley_mlir.runtime.memory import UNLIMITED, Budget
from galley_mlir.stats import Estimator
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class Measurement:
    """What one query really took."""

    entries: int
    seconds: float
    planning_seconds: float
    compiling_seconds: float
    peak_bytes: int
    cache: str
    """Where its kernel came from: "memory", "disk" or "compiled"; "" if it has none."""
    threads: int = 1


@dataclass(frozen=True)
class Record:
    query: PhysicalQuery | Folded | LogicalQuery
    measured: Measurement | None = None


@dataclass
class Context:
    options: Options
    estimator: Estimator[Any]
    budget: Budget = UNLIMITED
    formats: Mapping[str, Format] = field(default_factory=dict)
    """The formats in which outputs are wanted. A backend may give any."""
    trace: list[Record] | None = None
    """Where a backend lists its queries as it runs them: physical for MLIR, and else logical."""
    loop_order: tuple[str, ...] = ()
    """For a kernel over just these indices, which is a part of a query that was planned whole."""
    redo: Callable[[LogicalQuery, Mapping[str, Storage], Context], Storage] | None = None
    """Plans and runs a redo query (see `ir.redo`) that has entries to compute."""

    def redone(self, query: LogicalQuery, tensors: Mapping[str, Storage]) -> Storage | None:
        """The result of a redo query, or None if its masks condemn nothing."""
        assert self.redo is not None
        start, result = time.perf_counter(), None
        if any(_condemns(tensors[mask.name]) for mask in masks_of(query)):
            result = self.redo(query, tensors, self)
        if self.trace is not None:
            self.record(query, _redone_entries(result), time.perf_counter() - start)
        return result

    def record(self, query: LogicalQuery, entries: int, seconds: float) -> None:
        """For a query that has no physical form."""
        if self.trace is not None:
            self.trace.append(Record(query, Measurement(entries, seconds, 0.0, 0.0, 0, "")))

    @property
    def threads(self) -> int:
        return self.options.threads

    @property
    def memory_limit(self) -> int | None:
        return self.options.memory_limit


def _condemns(mask: Storage) -> bool:
    return condemns(mask) if mask.shape else bool(mask.fetched().values[0])


def _redone_entries(result: Storage | None) -> int:
    """Those that are not NaN."""
    if result is None:
        return 0
    if not result.shape:
        return int(not np.isnan(result.fetched().values[0]))
    if np.isnan(result.fill):
        return result.nnz
    return math.prod(result.shape) - int(np.isnan(result.fetched().values).sum())
