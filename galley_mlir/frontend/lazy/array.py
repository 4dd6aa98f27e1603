"""`LazyArray`: what users hold while their NumPy-style code builds a graph."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError, TensorError
from galley_mlir.frontend.lazy.graph import View
from galley_mlir.frontend.lazy.pickling import state_of, view_from
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir.operator import DType
from galley_mlir.storage.array_methods import ArrayMethods, deferral, scipy_callers


class LazyArray(ArrayMethods):
    """An array that is not yet computed. Make one with `lazy`, and get its value by `compute`.

    Operators, methods and NumPy's functions give further lazy arrays.
    """

    __slots__ = ("_view",)
    __module__ = "galley_mlir"

    def __init__(self, view: View) -> None:
        if not isinstance(view, View):
            raise TensorError("Make a LazyArray with lazy().")
        self._view = view

    @property
    def shape(self) -> tuple[int, ...]:
        return self._view.shape

    @property
    def ndim(self) -> int:
        return self._view.ndim

    @property
    def size(self) -> int:
        return self._view.size

    @property
    def dtype(self) -> DType:
        return self._view.dtype

    def item(self) -> Any:
        """Compute the only entry, as a Python number."""
        if self.size != 1:
            raise ProgramError(
                f"a lazy array of shape {self.shape} is not one number; "
                "reduce it first, as with .any() or .sum()"
            )
        return self._engine.compute(self).item()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray[Any, Any]:
        callers = scipy_callers()
        if (stand_in := deferral(callers)) is not None:
            return stand_in
        if callers and callers[-1] in ("multiply", "maximum", "minimum"):
            raise UnsupportedError(
                f"SciPy's {callers[-1]} would make this lazy array dense; "
                f"write np.{callers[-1]}(A, x)"
            )
        if copy is False:
            raise TensorError("A lazy array cannot become a NumPy array without a copy.")
        return np.asarray(self._engine.compute(self), dtype)

    def __bool__(self) -> bool:
        return bool(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __float__(self) -> float:
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __index__(self) -> int:
        if self.shape or self.dtype.kind not in "iu":
            raise UnsupportedError("only a lazy integer of no dimensions can be an index")
        return self.item()

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else repr(self)

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __copy__(self) -> LazyArray:
        return self

    def __deepcopy__(self, memo: Any) -> LazyArray:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self._view)

    def __setstate__(self, state: Any) -> None:
        self._view = view_from(state)
