"""`Routine`: a query that arrays' own routines do, outside kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class Routine:
    """A sort or a change of format that gives a query's result, and what that is expected to be."""

    query: LogicalQuery
    method: str
    """What is done, for `explain`: "a sort by NumPy"."""
    run: Callable[[Mapping[str, Storage], Budget], Storage]
    """Gives the result from the operands. It calls `Budget.require` before it allocates."""
    fill: Scalar
    format: Format
    entries: float

    @property
    def name(self) -> str:
        return self.query.name

    @property
    def indices(self) -> tuple[Index, ...]:
        return self.query.indices

    def __str__(self) -> str:
        return f"{self.query}\n  {self.method}"
