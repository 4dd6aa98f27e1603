"""Recognises an all-dense matrix product, the one query that may go to BLAS."""

from __future__ import annotations

from galley_mlir.ir.kernel import Apply, Read
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.physical.schedule.sizes import Sizes

_NARROWEST = 4
_LEAST_WORK = 2**16
_WIDEST_TILE = 32
_LEAST_THIN_WORK = 2**19
"""With two sides that fit a tile, our kernels lose less than a call of BLAS takes to start."""


def is_dense_product(sizes: Sizes) -> bool:
    """Whether BLAS should run the nest. Thin or small products start sooner in our kernels."""
    nest = sizes.nest
    match nest.body:
        case Apply(op, (Read(0), Read(1)), dtype) if (op, nest.op) == (MULTIPLY, ADD):
            left, right = sizes.operands
        case _:
            return False
    if dtype.kind not in "fc" or any(not x.is_dense or x.can_lead for x in (left, right)):
        return False
    reduced = sizes.everything & ~sizes.outputs
    if left.mask | right.mask != sizes.everything or reduced & ~(left.mask & right.mask):
        return False
    sides = (left.mask & ~right.mask, reduced, right.mask & ~left.mask)
    narrowest, middle, _ = sorted(map(sizes.space, sides))
    is_thin = middle <= _WIDEST_TILE and dtype.kind == "f"
    least = _LEAST_THIN_WORK if is_thin else _LEAST_WORK
    return narrowest >= _NARROWEST and sizes.space(sizes.everything) >= least
