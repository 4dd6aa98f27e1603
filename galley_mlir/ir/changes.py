"""The test of whether a tensor has changed, as `changed(x)` and `fixpoint` write it."""

from __future__ import annotations

from galley_mlir.ir.build import aggregate, apply
from galley_mlir.ir.expr import Expr, ordered_indices
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.operators import NOT_EQUAL, OR


def has_changed(old: Expr, new: Expr) -> Expr:
    """Whether any entry differs, as a boolean scalar. NaN equals NaN.

    >>> show(has_changed(*example("y[i] = old[i] + new[i]").expr.args))
    any[i](is_not(old[i], new[i]))
    """
    unequal = differs(old, new) if old.dtype.kind in "fc" else apply(NOT_EQUAL, old, new)
    return aggregate(OR, ordered_indices(unequal), unequal)
