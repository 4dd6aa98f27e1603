"""`solve`: systems of linear equations."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.arrays.traces import KEPT_TRACES, Traced
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.solves import solve_by
from galley_mlir.frontend.solves import METHODS
from galley_mlir.versioned import public


@public
def solve(
    A: Any, b: Any, *, method: str = "auto", rtol: float = 1e-10, x0: Any = None, **options: Any
) -> Any:
    """The `x` for which `A @ x` equals `b`, with the shapes and dtypes of `numpy.linalg.solve`.

    The result is lazy if an operand is. A singular matrix raises `SingularMatrixError`.

    Args:
        A: A square matrix or a batch of them. An iterative method need not form a lazy one.
        b: A vector, or matrices whose columns are right sides.
        method: `"cg"` for a symmetric and definite matrix, `"gmres"` for any, `"direct"` for LU
            factors, or `"auto"` to choose by cost.
        rtol: An iteration ends with a true residual below this share of the norm of `b`, or raises
            `ConvergenceError`.
        x0: A first guess for an iteration, of the shape of `x`.
        options: Those of `run`. `max_steps` limits the passes of an iteration.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ProgramError(f"method must be {' or '.join(map(repr, METHODS))}, not {method!r}.")
    arrays = (_as_array(A), _as_array(b), None if x0 is None else _as_array(x0))
    settings = method, _tolerance(rtol), tuple(options.items())
    try:
        hash(settings)
    except TypeError:
        return _traced.__wrapped__(*settings).call(arrays, {})
    return _traced(*settings).call(arrays, {})


def _as_array(operand: Any) -> Any:
    if hasattr(operand, "dtype"):
        return operand
    as_view(operand)  # refuses what is no array of numbers
    return np.asarray(operand)


def _tolerance(rtol: Any) -> float:
    is_number = type(rtol) in (int, float) or (
        getattr(rtol, "shape", None) == () and rtol.dtype.kind in "iuf"
    )
    if not is_number or not 0 < float(rtol) < np.inf:
        raise ProgramError(f"rtol must be a positive number, such as 1e-10, not {rtol!r}.")
    return float(rtol)


@functools.lru_cache(maxsize=KEPT_TRACES)
def _traced(method: str, rtol: float, settings: tuple[tuple[str, Any], ...]) -> Traced:
    def solved(matrix: Any, right: Any, start: Any) -> LazyArray:
        return LazyArray(solve_by(matrix, right, start, method, rtol))

    return Traced(solved, dict(settings), Tensor._wrap, LazyArray)
