"""The verbs of a `Sweep`: what it does with each fiber of its first argument, `x`.

Unstored entries take part in all of them. In an order, NaN is larger than everything, and of equal
values the one at the lowest position comes first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.operators import MAXIMUM, MINIMUM


@dataclass(frozen=True)
class Scan:
    """`(x,)`: each place gets the aggregate of `x` up to and including it."""

    op: Operator
    at_entries: bool = False
    """Nothing reads the places where `x` is zero, so each may hold zero instead."""

    @property
    def name(self) -> str:
        return f"cum{self.op.aggregate_name or self.op.name}{'_at_entries' * self.at_entries}"


@dataclass(frozen=True)
class Keep:
    """`(x, k, elsewhere)`: `x` at its `k` largest or smallest places, and else `elsewhere`.

    `k` is an int64 scalar, which is cut to lie between 0 and the extent. `elsewhere` is a literal.
    """

    largest: bool

    @property
    def name(self) -> str:
        return "top" if self.largest else "bottom"

    def worst(self, dtype: DType) -> Scalar:
        """The value that wins against no other. With it `elsewhere`, the winners win again."""
        if not self.largest and dtype.kind == "f":
            return dtype.type(math.nan)
        identity = (MAXIMUM if self.largest else MINIMUM).identity
        assert identity is not None
        return identity(dtype)


@dataclass(frozen=True)
class Sort:
    """`(x,)`: the values in order, or their `positions`, as many as the result has room for."""

    descending: bool = False
    positions: bool = False

    @property
    def name(self) -> str:
        return f"{'arg' * self.positions}sort{'_down' * self.descending}"


Verb: TypeAlias = Scan | Keep | Sort
