"""Finds where along an index a background has its largest and smallest values.

A background such as `n[i] + n[j]` rises with one tensor of `j`, its *key*, whatever `i` is. So the
best unstored places of any row are the first ones that it does not store, in the order of the key.

>>> case = example("D[i,j] = sqrt(n[i] + -2 * n[j])")
>>> found = ordering(case.expr, case.query.indices[1], case.expr.free, case.context.laws)
>>> show(found.key, found.slope)
-2.0 * n[j]
1
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from galley_mlir.ir import operators as ops
from galley_mlir.ir.algebra import bounds, is_exact
from galley_mlir.ir.expr import Expr, Index, Map
from galley_mlir.logical.analysis.laws import Laws
from galley_mlir.logical.analysis.marks import is_wrapper
from galley_mlir.logical.analysis.terms import combine, is_product

_RISING = "exp exp2 expm1 log log2 log10 log1p sqrt cbrt sigmoid tanh sinh arcsinh arctan"
_STRICT = frozenset(ops.OPERATORS[name] for name in _RISING.split())
_STEPS = frozenset(ops.OPERATORS[name] for name in "relu floor ceil trunc rint sign".split())


class Ordering(NamedTuple):
    """In each row, the background is a monotone function of `key`, but for NaN at either end."""

    key: Expr
    slope: int
    """1 if it rises with the key in every row, -1 if it falls, and 0 if either may be."""
    is_strict: bool = True
    """Whether, but for rounding, a row has either no two places that tie or only such."""


def ordering(background: Expr, index: Index, span: frozenset[Index], laws: Laws) -> Ordering | None:
    """The order along `index`, by a key that lacks one of the indices in `span`."""
    if not span <= background.free:
        return Ordering(background, 1) if background.dtype.kind != "c" else None
    if not isinstance(background, Map) or background.dtype.kind not in "iuf":
        return None
    op, values = background.op, laws.values
    along = [arg for arg in background.args if index in arg.free]
    others = [arg for arg in background.args if index not in arg.free]
    if len(along) > 1 and not (others and is_product(background)):
        return None
    inner = combine(op, along) if len(along) > 1 else along[0]
    if (found := ordering(inner, index, span, laws)) is None:
        return None
    if is_wrapper(op) or op in _STRICT:
        return found
    is_widening = op == ops.CAST and background.dtype.itemsize >= inner.dtype.itemsize
    if (is_widening and background.dtype.kind == "f") or op in _STEPS:
        return found._replace(is_strict=found.is_strict and is_widening)
    if op in (ops.MAXIMUM, ops.MINIMUM):
        limit = combine(op, others)
        high, low = (inner, limit) if op == ops.MAXIMUM else (limit, inner)
        is_idle = values.proves(lambda of: bounds(high, of).low >= bounds(low, of).high)
        is_strict = found.is_strict and is_idle
        return found._replace(is_strict=is_strict)
    if background.dtype.kind != "f" and not laws.allow(
        lambda: values.proves(partial(is_exact, background))
    ):
        return None
    if op == ops.ADD:
        return found
    if op == ops.MULTIPLY:
        slope = math.prod(map(values.sign, others), start=found.slope)
        is_finite = all(map(values.is_never_infinite, others))
        return Ordering(found.key, slope, found.is_strict and is_finite)
    if op == ops.DIVIDE and laws.allow(lambda: _has_one_sign(background.args[1], laws)):
        sign = values.sign(others[0]) * (1 if inner is background.args[0] else -1)
        return found._replace(slope=found.slope * sign)
    return None


def _has_one_sign(divisor: Expr, laws: Laws) -> bool:
    return laws.values.holds(divisor, lambda found: found.nonzero and found.finite)
