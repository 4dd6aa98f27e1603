"""The queries that need no kernel, since all that they do is to sort or to change a format."""

from __future__ import annotations

from collections.abc import Callable

from galley_mlir.backends.expected import Operands
from galley_mlir.backends.mlir.routines.joins import codes, table
from galley_mlir.backends.mlir.routines.sort import sort
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.physical.rewrites.context import Split

RECOGNISERS: tuple[Callable[[LogicalQuery, Operands], Routine | Split | None], ...] = (
    sort,
    table,
    codes,
)
"""Each gives a routine for the query, or other queries to run in its place, or None to pass it on.

They see a query before the physical rewrites do. An answer is reused for all operands of the same
traits, so only its estimates may rest on more than those, and it must keep no operand.
"""


def find_routine(query: LogicalQuery, operands: Operands) -> Routine | Split | None:
    """The answer of the first recogniser that has one."""
    return next(filter(None, (recognise(query, operands) for recognise in RECOGNISERS)), None)
