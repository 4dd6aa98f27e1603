"""The test of whether a value differs from a fill: `!=`, except that NaN equals NaN.

>>> a, b = example("y[i] = a[i] + b[i]").expr.args
>>> show(differs(a, b), spelt_out(a, b))
is_not(a[i], b[i])
(a[i] != b[i]) & ~(isnan(a[i]) & isnan(b[i]))
"""

from __future__ import annotations

from galley_mlir.ir.build import aggregate, apply
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Expr, Map, ordered_indices
from galley_mlir.ir.operators import AND, BOOL, INVERT, ISNAN, NOT_EQUAL, OR


def spelt_out(first: Expr, second: Expr) -> Expr:
    unequal = apply(NOT_EQUAL, first, second)
    if first.dtype.kind not in "fc":
        return unequal
    both_nan = apply(AND, apply(ISNAN, first), apply(ISNAN, second))
    return apply(AND, unequal, apply(INVERT, both_nan))


IS_NOT = derived_operator("is_not", 2, spelt_out, key="is_not()")


def differs(first: Expr, second: Expr) -> Expr:
    """The test as one operator, which reads each argument once. They must have one dtype."""
    return Map(IS_NOT, (first, second), BOOL)


def has_changed(old: Expr, new: Expr) -> Expr:
    """Whether any entry differs, as a boolean scalar: the test of `changed(x)` and `fixpoint`."""
    unequal = differs(old, new) if old.dtype.kind in "fc" else apply(NOT_EQUAL, old, new)
    return aggregate(OR, ordered_indices(unequal), unequal)
