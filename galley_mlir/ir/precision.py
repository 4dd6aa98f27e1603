"""The precision in which a long sum is carried, so that it does not drift."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.operators import ADD, CAST

MOST_NARROW_TERMS = 128
"""The most terms that one float32 total takes. It is then off by about 1e-6 at worst."""

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}


def wider(dtype: DType) -> DType:
    """The double-precision dtype for a single-precision one, and any other dtype unchanged."""
    return _WIDER.get(dtype, dtype)


def fold_partials(op: Operator, partials: Sequence[Scalar], dtype: DType) -> Scalar:
    """The aggregate of the partial results of a kernel's slices, in their order."""
    wide = wider(dtype) if op == ADD else dtype
    return fold(CAST, [fold(op, [wide.type(x) for x in partials], wide)], dtype)
