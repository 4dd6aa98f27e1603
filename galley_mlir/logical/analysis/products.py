"""Tells the dense matrix products that BLAS takes, which gain far more than the costs can tell."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from galley_mlir.ir.expr import Expr, Index, accesses
from galley_mlir.ir.precision import wider
from galley_mlir.logical.analysis.annotator import Annotator
from galley_mlir.stats import dense_size

_LEAST_ROWS = 4096
_LEAST_COLUMNS = 24
"""The smallest sides, in rows and columns, for which BLAS repays storing both."""
_LEAST_NARROW_COLUMNS = 4
"""The same in single precision, where a kernel would have to add up in double."""


def is_tall_product(
    factors: Sequence[Expr], reduced: Collection[Index], annotator: Annotator
) -> bool:
    """Whether it is a dense product of two formulas along many rows, as a covariance is."""
    if len(factors) != 2 or (dtype := factors[0].dtype).kind not in "fc":
        return False
    rows, (left, right) = frozenset(reduced), factors
    if left.free & right.free != rows or dense_size(rows) < _LEAST_ROWS:
        return False
    least = _LEAST_COLUMNS if wider(dtype) == dtype else _LEAST_NARROW_COLUMNS
    return all(
        dense_size(x.free - rows) >= least
        and any(y.free == x.free for y in accesses(x))
        and not any(map(annotator.is_sparse, accesses(x)))
        for x in factors
    )
