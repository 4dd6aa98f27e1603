"""What a back end tells of a plan, for `explain`, `dump_dir` and a `Program`'s attributes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from galley_mlir.backends.expected import Operands
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.runtime.conditions import Conditions


@dataclass(frozen=True)
class Measurement:
    """What one query really took."""

    entries: int
    seconds: float
    compiling_seconds: float = 0.0
    peak_bytes: int = 0
    threads: int = 1
    cache: str = ""
    """Where its kernel came from, once `explain` has looked: "memory", "disk" or "compiled"."""
    runs: int = 1
    """In a loop: the passes whose times are added up here. The entries are those of the last."""


@dataclass(frozen=True)
class Record:
    """A query as a back end ran it, or expects to."""

    query: PhysicalQuery | Folded | Routine | LogicalQuery
    measured: Measurement | None = None
    conditions: Conditions | None = None
    """What the operands must be like for a physical query to be the right one."""
    note: str | None = None
    """How a logical query runs, in words."""
    code: Callable[[], str] | None = None
    """Gives the query's MLIR or SQL."""
    warning: str | None = None
    """In a forecast: why the query is expected to take long."""


@dataclass(frozen=True)
class Description:
    """How a back end runs one logical plan."""

    kind: str
    """What it makes of a query, as `explain` names it: "kernel", "sql" or "parts"."""
    text: str
    """The physical plan."""
    records: tuple[Record, ...]
    outputs: Operands
    """What the plan's outputs are expected to be like, if it has not run."""
    frees: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each logical query, the intermediates that are freed after it."""

    @property
    def kernels(self) -> list[tuple[PhysicalQuery, Callable[[], str]]]:
        """Each physical query with its code."""
        return [
            (x.query, x.code) for x in self.records if isinstance(x.query, PhysicalQuery) and x.code
        ]


class StageReport(NamedTuple):
    """All that is known of one stage of a call."""

    plan: LogicalPlan
    conditions: Conditions
    """What the stage's inputs must be like for the logical plan to be right."""
    cost_as_written: Callable[[], float]
    description: Description
    kept: tuple[Query, ...] = ()
    """The outputs that stay stored entries over a background."""
    inputs: Operands | None = None
    is_hoisted: bool = False
    """In a forecast: whether it is the part of a loop's stage that runs once."""
