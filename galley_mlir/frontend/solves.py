"""What both front ends know of a system of linear equations."""

from __future__ import annotations

import numpy as np

from galley_mlir.ir.operator import DType


def solution_dtype(*operands: DType) -> DType:
    """The dtype that `numpy.linalg` gives: single precision only if every operand has it."""
    return np.result_type(*(x if x.kind in "fc" else np.float64 for x in operands))
