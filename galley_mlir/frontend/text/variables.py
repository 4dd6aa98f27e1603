"""What a program's names stand for while it is bound, and the types that a loop gives them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from galley_mlir.frontend.statements import Named
from galley_mlir.frontend.text.place import Place
from galley_mlir.frontend.text.promotion import TypedTerm
from galley_mlir.ir.build import type_of
from galley_mlir.ir.expr import Access
from galley_mlir.ir.operator import DType
from galley_mlir.ir.operators import common_dtype


class InputType(NamedTuple):
    """An input's shape and dtype. A `weak` one is a Python scalar, and held at full width."""

    shape: tuple[int, ...]
    dtype: DType
    weak: bool = False


class Variable(NamedTuple):
    """The present value of a name."""

    tensor: Named
    scalar: TypedTerm | None = None
    """The value of a Python scalar. If that is a constant, no statement defines `tensor`."""
    place: Place | None = None
    """Where it was assigned, unless it is an input."""
    unset: str | None = None
    """A boolean scalar that is true if the loop that should have assigned it did not."""
    widens: bool = False
    """Whether it was a Python scalar before the loop, and so takes the dtype that a pass gives."""

    @property
    def type(self) -> InputType:
        return InputType(self.tensor.shape, self.tensor.dtype, self.scalar is not None)


def stored_as(name: str, type: InputType, place: Place | None = None) -> Variable:
    """The variable whose value is the tensor of this name."""
    dtype = np.dtype(type.dtype)
    scalar = TypedTerm(Access(name, (), dtype), weak=True) if type.weak else None
    return Variable(Named(name, type.shape, dtype), scalar, place)


def widest(first: InputType, second: InputType) -> InputType:
    """The type of scalar that holds the values of both, as NumPy promotes."""
    dtype = common_dtype([type_of(x, x.weak) for x in (first, second)])
    return InputType((), dtype, first.weak and second.weak)


def holds(wide: InputType, value: InputType, widens: bool) -> bool:
    """Whether a loop can carry the value as `wide`. Only Python scalars change their dtypes."""
    if wide[:2] == value[:2]:
        return True
    are_scalars = not wide.shape and not value.shape
    return are_scalars and (value.weak or widens) and widest(wide, value).dtype == wide.dtype
