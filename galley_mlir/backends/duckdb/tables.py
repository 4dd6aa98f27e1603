"""Tensors as tables: a column `c0`, `c1`, ... for each dimension, and the values in `v`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from galley_mlir.backends.duckdb.types import constant
from galley_mlir.ir.operator import DType, Scalar


@dataclass(frozen=True)
class SqlTable:
    """A tensor's table, with a row for each entry that differs from the fill, and no other.

    `distinct` bounds the coordinates that occur in each dimension. It and `rows` only guide the
    order of joins. `value` is the one entry of a scalar, once that is known.
    """

    name: str
    shape: tuple[int, ...]
    fill: Scalar
    rows: int
    distinct: tuple[int, ...]
    value: Scalar | None = None
    null_is_nan: bool = False
    """Whether `v` may be NULL, which is how DuckDB reads NaN in a NumPy array."""
    all_ones: bool = False
    """Whether every row holds 1, so that a join need not read `v`."""

    @property
    def dtype(self) -> DType:
        return self.fill.dtype

    @property
    def density(self) -> float:
        return self.rows / max(math.prod(self.shape), 1)

    def scalar(self) -> str:
        """SQL for the one entry of a tensor with no dimensions."""
        return f"coalesce((SELECT v FROM {self.name}), {constant(self.fill)})"

    def values(self, alias: str) -> str:
        """SQL for the value of a row that exists."""
        return f"coalesce({alias}.v, 'nan')" if self.null_is_nan else f"{alias}.v"


def identifier(name: str, number: int) -> str:
    """An SQL name that recalls the user's. The number makes it unique, and never a keyword."""
    letters = re.sub("[^A-Za-z0-9]", "", name).lstrip("0123456789")[:24]
    return f"{letters or 't'}_{number}"
