"""Arithmetic on pairs of float64 numbers, whose sum has about 106 bits.

A pair travels as a complex128: the rounded value is its real part, and what the rounding lost is
its imaginary part. So a cast makes a pair, `real` rounds one, and the operators here form a
semiring that the optimizers and kernels treat like any other. The formulas are Knuth's exact sum
and Dekker's exact product.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.ir.build import apply
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.operator import Distribution, Operator
from galley_mlir.ir.operators import ADD, IMAG, MULTIPLY, REAL, SUBTRACT

PAIR_DTYPE = np.dtype(np.complex128)
_SPLITTER = 2.0**27 + 1


def _pair_of_values(high: Any, low: Any) -> Any:
    return np.stack(np.broadcast_arrays(high, low), axis=-1).view(PAIR_DTYPE)[..., 0][()]


def _pair_signature(types: Any) -> Any:
    return (np.dtype(np.float64),) * 2, PAIR_DTYPE


PAIR = Operator("pair", 2, _pair_of_values, _pair_signature)
"""Two float64 numbers as the parts of a complex128."""


def _renormalised(high: Expr, low: Expr) -> Expr:
    rounded = apply(ADD, high, low)
    return Map(PAIR, (rounded, apply(SUBTRACT, low, apply(SUBTRACT, rounded, high))), PAIR_DTYPE)


def _add(left: Expr, right: Expr) -> Expr:
    x, y = apply(REAL, left), apply(REAL, right)
    total = apply(ADD, x, y)
    of_y = apply(SUBTRACT, total, x)
    of_x = apply(SUBTRACT, total, of_y)
    lost = apply(ADD, apply(SUBTRACT, x, of_x), apply(SUBTRACT, y, of_y))
    return _renormalised(total, apply(ADD, lost, apply(ADD, apply(IMAG, left), apply(IMAG, right))))


def _halves(x: Expr) -> tuple[Expr, Expr]:
    """Two numbers of 26 bits that add up to `x`, so that products of such are exact."""
    scaled = apply(MULTIPLY, x, _SPLITTER)
    high = apply(SUBTRACT, scaled, apply(SUBTRACT, scaled, x))
    return high, apply(SUBTRACT, x, high)


def _multiply(left: Expr, right: Expr) -> Expr:
    x, y = apply(REAL, left), apply(REAL, right)
    product, (x_high, x_low), (y_high, y_low) = apply(MULTIPLY, x, y), _halves(x), _halves(y)
    lost = apply(SUBTRACT, apply(MULTIPLY, x_high, y_high), product)
    lows = (x, apply(IMAG, right)), (apply(IMAG, left), y)
    for factors in ((x_high, y_low), (x_low, y_high), (x_low, y_low), *lows):
        lost = apply(ADD, lost, apply(MULTIPLY, *factors))
    return _renormalised(product, lost)


def _like(op: Operator, expand: Any, **algebra: Any) -> Operator:
    """The counterpart on pairs of `add` or `multiply`."""
    name = f"{op.name}_pairs"
    laws = {"commutative": True, "associative": True, "identity": op.identity}
    return derived_operator(name, 2, expand, key=f"{name}()", **laws, **algebra)


ADD_PAIRS = _like(ADD, _add, aggregate_name="sum_pairs")
MULTIPLY_PAIRS = _like(
    MULTIPLY,
    _multiply,
    annihilates=MULTIPLY.annihilates,
    distributes=(Distribution(ADD_PAIRS.key),),
)
