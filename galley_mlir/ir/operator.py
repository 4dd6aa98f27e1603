"""The shape of an operator: its NumPy meaning, its dtype rule and its algebra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.ir.properties.bounds import Bounds

DType: TypeAlias = np.dtype[Any]
Scalar: TypeAlias = Any
"""A NumPy scalar."""

ArgumentType: TypeAlias = DType | type
"""A dtype, or `int`, `float` or `complex` for a Python scalar, which NumPy 2 promotes weakly."""

Signature: TypeAlias = tuple[tuple[DType, ...], DType]
"""The dtypes that an operator computes in, and the dtype that it gives."""

BoundsOf: TypeAlias = Callable[[], Bounds]
"""Bounds on demand. Asking may scan a tensor, and ties the plan to the answer."""


@dataclass(frozen=True)
class Distribution:
    """`op(x, over(a, b)) == over(op(x, a), op(x, b))`, with the aggregate in any of `positions`.

    `requires` is a condition on the bounds of the other arguments, the `x` above.
    """

    over: str
    kinds: str = "biufc"
    positions: tuple[int, ...] | None = None
    requires: Callable[[Bounds, DType], bool] | None = None


@dataclass(frozen=True)
class Operator:
    """One row of the operator table. Operators are equal when their `key`s are.

    `ir.algebra` answers questions about a row; the optimizers ask there.
    """

    name: str = field(compare=False)
    arity: int = field(compare=False)
    function: Callable[..., Any] = field(compare=False, repr=False)
    """The meaning, on NumPy arrays and scalars of the signature's dtypes."""
    signature: Callable[[Sequence[ArgumentType]], Signature] = field(compare=False, repr=False)
    """Raises `TypeError` for dtypes that NumPy refuses."""
    key: str = ""
    """The name of a built-in; for a user's operator, the name and a digest of its definition."""
    symbol: str | None = field(default=None, compare=False, repr=False)
    aggregate_name: str | None = field(default=None, compare=False, repr=False)
    commutative: bool = field(default=False, compare=False, repr=False)
    associative: bool = field(default=False, compare=False, repr=False)
    idempotent: bool = field(default=False, compare=False, repr=False)
    identity: Callable[[DType], Scalar | None] | None = field(
        default=None, compare=False, repr=False
    )
    annihilates: Callable[[int, Scalar, BoundsOf], bool] | None = field(
        default=None, compare=False, repr=False
    )
    """Whether this value in this position fixes the result, given bounds on the others."""
    distributes: tuple[Distribution, ...] = field(default=(), compare=False, repr=False)
    distributed_by: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Keys of operators that distribute over this one, though their rows cannot say so."""
    repeated: str | None = field(default=None, compare=False, repr=False)
    """The built-in `r` for which aggregating `n` copies of `x` gives `r(x, n)`."""
    monotone: bool = field(default=False, compare=False, repr=False)
    """Extremes lie at the ends of the arguments' ranges or at zero, so bounds follow from those."""
    on_booleans: str | None = field(default=None, compare=False, repr=False)
    """The built-in that this operator is on booleans."""
    expand: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    """For a derived operator: its definition, from argument expressions to an expression."""

    def __post_init__(self) -> None:
        if not self.key:
            object.__setattr__(self, "key", self.name)

    def at_dtype(self, dtype: DType) -> Operator:
        """The operator with only the laws that hold at this dtype. A built-in's always do."""
        return self
