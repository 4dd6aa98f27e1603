"""What describes an operator: its NumPy meaning, its dtype rule and its algebra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.ir.properties.bounds import Bounds, BoundsOf

DType: TypeAlias = np.dtype[Any]
Scalar: TypeAlias = Any
"""A NumPy scalar."""

ArgumentType: TypeAlias = DType | type
"""A dtype, or `int`, `float` or `complex` for a Python scalar, which NumPy 2 promotes weakly."""

Signature: TypeAlias = tuple[tuple[DType, ...], DType]
"""The dtypes that an operator computes in, and the dtype that it gives."""


@dataclass(frozen=True)
class Distribution:
    """A law of the form `op(x, over(a, b)) == over(op(x, a), op(x, b))`, listed in `op`'s row.

    `over` is an operator's key. The law holds for dtypes of these `kinds`, with `over(a, b)` in any
    of `positions` (None for all), and if the bounds of the other arguments, `x`, meet `requires`.
    """

    over: str
    kinds: str = "biufc"
    positions: tuple[int, ...] | None = None
    requires: Callable[[Bounds, DType], bool] | None = None


@dataclass(frozen=True, eq=False)
class Operator:
    """A pointwise function and its laws: one row of the table in `ir.operators`.

    One that is binary, associative and commutative can also aggregate. The optimizers rely on each
    law given here, by way of `ir.algebra`. Operators are equal when their `key`s are.
    """

    name: str = field(compare=False)
    arity: int = field(compare=False)
    function: Callable[..., Any] = field(compare=False, repr=False)
    """Computes it on NumPy arrays or scalars that have the signature's dtypes."""
    signature: Callable[[Sequence[ArgumentType]], Signature] = field(compare=False, repr=False)
    """The dtype rule. It raises `TypeError` for dtypes that NumPy refuses."""
    key: str = ""
    """What identifies it: by default its name. A user's operator adds a digest of its function."""
    symbol: str | None = field(default=None, compare=False, repr=False)
    """How it is written as an infix or prefix operator, such as `+`."""
    aggregate_name: str | None = field(default=None, compare=False, repr=False)
    """How it is written as an aggregate, such as `sum`."""
    commutative: bool = field(default=False, compare=False, repr=False)
    associative: bool = field(default=False, compare=False, repr=False)
    idempotent: bool = field(default=False, compare=False, repr=False)
    """`op(x, x) == x`, so an aggregate need not count how often it meets a value."""
    identity: Callable[[DType], Scalar | None] | None = field(
        default=None, compare=False, repr=False
    )
    """Gives the `e` of a dtype for which `op(e, x) == x`, which an aggregate may skip."""
    annihilates: Callable[[int, Scalar, BoundsOf], bool] | None = field(
        default=None, compare=False, repr=False
    )
    """Whether a value in a position fixes the result, as 0 does a product's, given the bounds of
    the other arguments."""
    distributes: tuple[Distribution, ...] = field(default=(), compare=False, repr=False)
    """The aggregates that can move through it, as a sum does through a product."""
    distributed_by: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Keys of operators that distribute over this one, but were defined before it."""
    repeated: str | None = field(default=None, compare=False, repr=False)
    """The built-in `r` for which aggregating `n` copies of `x` gives `r(x, n)`."""
    monotone: bool = field(default=False, compare=False, repr=False)
    """Its extremes lie at zero or at the ends of the arguments' ranges, which gives its bounds."""
    keeps_finite: bool = field(default=False, compare=False, repr=False)
    """Short of overflow, it gives an infinity only when it is given one."""
    on_booleans: str | None = field(default=None, compare=False, repr=False)
    """The built-in that replaces it on booleans, as `bitwise_or` does `add`."""
    expand: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    """Its formula in other operators (see `ir.expansion`). Back ends need no code for it."""
    slopes: str = field(default="", compare=False, repr=False)
    """Its derivative by each argument, with commas between: formulas in the arguments `x` and `y`
    and the result `z`. One that has `expand` needs none, and nor does one that gives no floats."""

    def __post_init__(self) -> None:
        if not self.key:
            object.__setattr__(self, "key", self.name)

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)

    def at_dtype(self, dtype: DType) -> Operator:
        """The operator with only the laws that hold at this dtype. A built-in's always do."""
        return self
