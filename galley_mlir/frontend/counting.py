"""The counter of a `for` loop, as formulas of int64 scalars."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Expr, Literal
from galley_mlir.ir.operators import ADD, AND, GREATER, LESS, WHERE

_ZERO, _ONE = Literal(np.int64(0)), Literal(np.int64(1))


@dataclass(frozen=True)
class CounterRange:
    """Python's `range(start, stop, step)`."""

    start: Expr
    stop: Expr
    step: Expr

    @staticmethod
    def of(*bounds: Expr) -> CounterRange:
        """The range of one, two or three arguments."""
        start, stop, *step = (_ZERO, *bounds) if len(bounds) == 1 else bounds
        return CounterRange(start, stop, step[0] if step else _ONE)

    @property
    def passes(self) -> int | None:
        """The length of the range, if it is of constants."""
        match self.start, self.stop, self.step:
            case Literal(start), Literal(stop), Literal(step):
                return max(0, -((int(start) - int(stop)) // int(step)))
        return None

    def starts(self) -> Expr:
        """Whether there is a first pass."""
        if self.passes is not None:
            return Literal(np.bool_(self.passes > 0))
        return self._precedes(self.start, self.stop)

    def after(self, count: Expr) -> Expr:
        return apply(ADD, count, self.step)

    def goes_on(self, count: Expr, following: Expr) -> Expr:
        """Whether the count that follows is in the range, and has not wrapped around to be so."""
        within = self._precedes(following, self.stop)
        match self.stop, self.step:
            case _, Literal(step) if step in (1, -1):
                return within
            case Literal(stop), Literal(step) if abs(int(stop) + int(step)) < 2**63:
                return within
        return apply(AND, within, self._precedes(count, following))

    def _precedes(self, first: Expr, second: Expr) -> Expr:
        up, down = apply(LESS, first, second), apply(GREATER, first, second)
        if isinstance(self.step, Literal):
            return up if self.step.value > 0 else down
        return apply(WHERE, apply(GREATER, self.step, 0), up, down)
