"""What upstream's sparsifier can do by itself. Plans for `passes="stock"` stay within it."""

from __future__ import annotations

from galley_mlir.ir.formats import HASH
from galley_mlir.ir.kernel import KernelForm
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import ADD


def is_native_aggregate(op: Operator | None, dtype: DType) -> bool:
    """Whether it is a real sum. Others need `sparse_tensor.reduce`, on each entry just once."""
    return op == ADD and dtype.kind in "iuf"


def accumulates_natively(form: KernelForm) -> bool:
    return is_native_aggregate(form.op, form.result.dtype)


def writes_natively(form: KernelForm) -> bool:
    """Whether upstream can write the result: in order, or a sum's last level by a workspace."""
    result = form.result
    if result.single_trips or 0 < result.listed < len(result.levels):
        return False
    late = len(result.loops) - result.ordered
    is_innermost = late == 1 and result.loops[-1] == form.depth - 1
    return late == 0 or (is_innermost and accumulates_natively(form) and HASH not in result.levels)
