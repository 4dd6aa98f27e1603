"""What a caller asks of the physical optimizer."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import Format
from galley_mlir.stats import Estimator
from galley_mlir.target import Target


class Goal(NamedTuple):
    """All that a query's plan depends on, besides the query and its operands."""

    estimator: Estimator[Any]
    tuned: bool = True
    """Whether our passes will run. If not, the plan stays within what upstream's can do."""
    is_output: bool = False
    """Whether the user gets the result, which is then best stored in its dimensions' order."""
    format: Format | None = None
    """The format that the user asked for."""
    memory: float = math.inf
    """The bytes that the call may use."""
    target: Target = Target()
    loop_order: tuple[str, ...] = ()
    """An order to use instead of searching, for a nest whose indices have just these names."""
    outermost: Index | None = None
    """An index to loop over first, because the caller has cut a batch along it."""
    blind: bool = False
    """Whether the plan must hold for any contents of the operands that do not last."""
    twins: tuple[tuple[str, str], ...] = ()
    """Each operand that has the same levels as another, with the one that stands for them all."""
