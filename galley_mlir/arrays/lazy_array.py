"""`LazyArray`: what users hold while their NumPy-style code builds a graph."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.arrays.dispatch import call_lazily
from galley_mlir.arrays.evaluation import evaluate, refuse_while_tracing
from galley_mlir.arrays.methods import ArrayMethods, scipy_callers, scipy_stand_in
from galley_mlir.arrays.namespace import make_namespace
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.errors import ProgramError, TensorError
from galley_mlir.frontend.lazy import LazyBase
from galley_mlir.frontend.lazy.pickling import state_of, view_from
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir.operator import DType


class LazyArray(LazyBase, ArrayMethods):
    """An array that is not yet computed. Make one with `lazy`, and get its value by `compute`.

    Operators, methods and NumPy's functions give further lazy arrays.
    """

    __slots__ = ()
    __module__ = "galley_mlir"

    _wrap = staticmethod(Tensor._wrap)
    _namespace = make_namespace(lambda f, args, kwargs: call_lazily(f, args, kwargs, LazyArray))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._view.shape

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
        return self._computed().item()

    def _computed(self) -> Tensor:
        refuse_while_tracing([self])
        return evaluate([self], {}, Tensor._wrap)[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray[Any, Any]:
        callers = scipy_callers()
        if (stand_in := scipy_stand_in(callers)) is not None:
            return stand_in
        if callers and callers[-1] in ("multiply", "maximum", "minimum"):
            raise UnsupportedError(
                f"SciPy's {callers[-1]} would make this lazy array dense; "
                f"write np.{callers[-1]}(A, x)"
            )
        if copy is False:
            raise TensorError("A lazy array cannot become a NumPy array without a copy.")
        return np.asarray(self._computed(), dtype)

    def __index__(self) -> int:
        if self.shape or self.dtype.kind not in "iu":
            raise UnsupportedError("only a lazy integer of no dimensions can be an index")
        return self.item()

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self._view)

    def __setstate__(self, state: Any) -> None:
        self._view = view_from(state)
