"""What a program's names stand for while it is bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from galley_mlir.frontend.statements import Named
from galley_mlir.frontend.text.place import Place
from galley_mlir.frontend.text.promotion import TypedTerm
from galley_mlir.frontend.types import InputType
from galley_mlir.ir.expr import Access


class Binding(NamedTuple):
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


def stored_as(name: str, type: InputType, place: Place | None = None) -> Binding:
    """The variable whose value is the tensor of this name."""
    dtype = np.dtype(type.dtype)
    scalar = TypedTerm(Access(name, (), dtype), weak=True) if type.weak else None
    return Binding(Named(name, type.shape, dtype), scalar, place)
