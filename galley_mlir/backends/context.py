"""What a back end is given beside the plan and its tensors."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from galley_mlir.backends.description import Measurement, Record
from galley_mlir.backends.options import Options
from galley_mlir.ir.formats import Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.queries.redo import condemns, masks_of
from galley_mlir.runtime.memory import UNLIMITED, Budget
from galley_mlir.stats import Estimator
from galley_mlir.storage.storage import Storage


@dataclass
class Context:
    """The options and the state of one call."""

    options: Options
    estimator: Estimator[Any]
    budget: Budget = UNLIMITED
    formats: Mapping[str, Format] = field(default_factory=dict)
    """The formats in which outputs are wanted. A back end may give any, and they are converted."""
    trace: list[Record] | None = None
    """If the run is measured, the list to which the back end adds each query that it runs."""
    loop_order: tuple[str, ...] = ()
    """A loop order to use instead of searching. Dask sets it, so that every part follows the
    whole query's plan."""
    blind: bool = False
    """Plan on formats alone, and measure no tensor that does not last: see `blind_traits`."""
    spent: frozenset[str] = frozenset()
    """The inputs that the caller lets go of before a plan runs, as a loop does its old state."""
    redo: Callable[[LogicalQuery, Mapping[str, Storage], Context], Storage] | None = None
    """Runs a redo query (see `ir.redo`) as a program of its own."""
    warned: list[str] = field(default_factory=list)
    """What `long_steps` has said. All calls of a planned program share the list."""
    memo: dict[Any, Any] | None = None
    """Within a loop: what the driver and the back end keep until the outermost loop ends."""
    reports_every_pass: bool = False
    """Whether a loop's report adds up all its passes, which then run step by step."""

    def for_helpers(self) -> Context:
        """The context for queries that are not the plan's own: no formats, and no records."""
        return replace(self, formats={}, trace=None)

    def redone(self, query: LogicalQuery, tensors: Mapping[str, Storage]) -> Storage | None:
        """The result of a redo query, or None if its masks condemn no entry."""
        assert self.redo is not None
        start, result = time.perf_counter(), None
        if any(_condemns(tensors[mask.name]) for mask in masks_of(query)):
            result = self.redo(query, tensors, self)
        if self.trace is not None:
            self.record(query, _count_not_nan(result), time.perf_counter() - start)
        return result

    def record(self, query: LogicalQuery, entries: int, seconds: float) -> None:
        """Add a logical query to the trace, if there is one."""
        if self.trace is not None:
            self.trace.append(Record(query, Measurement(entries, seconds)))


def _condemns(mask: Storage) -> bool:
    return condemns(mask) if mask.shape else bool(mask.fetched().values[0])


def _count_not_nan(result: Storage | None) -> int:
    if result is None:
        return 0
    if result.shape and np.isnan(result.fill):
        return result.nnz
    return math.prod(result.shape) - int(np.isnan(result.fetched().values).sum())
