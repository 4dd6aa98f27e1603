"""The methods, tolerances and dtypes of a `Solve`."""

from __future__ import annotations

import numpy as np

from galley_mlir.ir.operator import DType

METHODS = ("auto", "cg", "gmres", "direct")
"""Those for a square system, among which the user chooses."""

LEAST_SQUARES = "least squares"
"""The shortest `x` of least residual, for a matrix of any shape with no batches. `rtol` is the
share of the largest singular value up to which another counts as zero."""

SINGULAR_VALUES = "singular values"
"""Not `x` but the matrix's singular values, largest first and then zeros, as `lstsq` gives them."""

FULL_ACCURACY = 0.0
"""The `rtol` of NumPy's functions, which have none: an iteration goes as far as it can."""


def solution_dtype(*operands: DType) -> DType:
    """The dtype that `numpy.linalg` gives: single precision only if every operand has it."""
    return np.result_type(*(x if x.kind in "fc" else np.float64 for x in operands))
