"""What a backend is given beside the plan, and what it can record of a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from galley_mlir.backends.options import Options
from galley_mlir.ir.formats import Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.runtime.memory import UNLIMITED, Budget
from galley_mlir.stats import Estimator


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

    def record(self, query: LogicalQuery, entries: int, seconds: float) -> None:
        """For a backend that has no physical queries."""
        if self.trace is not None:
            self.trace.append(Record(query, Measurement(entries, seconds, 0.0, 0.0, 0, "")))

    @property
    def threads(self) -> int:
        return self.options.threads

    @property
    def memory_limit(self) -> int | None:
        return self.options.memory_limit
