"""The type of a value, and the types under which a loop can carry it."""

from __future__ import annotations

from typing import NamedTuple

from galley_mlir.ir.build import type_of
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import common_dtype


class InputType(NamedTuple):
    """A shape and a dtype. A `weak` value is a Python scalar, and held at full width."""

    shape: tuple[int, ...]
    dtype: DType
    weak: bool = False


def widest(first: InputType, second: InputType) -> InputType:
    """The type of scalar that holds the values of both, as NumPy promotes."""
    dtype = common_dtype([type_of(x, x.weak) for x in (first, second)])
    return InputType((), dtype, first.weak and second.weak)


def holds(wide: InputType, value: InputType, widens: bool) -> bool:
    """Whether a loop can carry the value as `wide`.

    Only a Python scalar changes its dtype, and what `widens` since it was one before the loop.
    """
    if wide[:2] == value[:2]:
        return True
    are_scalars = not wide.shape and not value.shape
    return are_scalars and (value.weak or widens) and widest(wide, value).dtype == wide.dtype
