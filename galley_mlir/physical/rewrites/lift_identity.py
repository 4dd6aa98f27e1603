"""Gives an identity to an aggregate that has none, so that a kernel has a value to start from.

Values are carried in a wider dtype, in which one value that none of them maps to stands for
"nothing yet". The lifted operator passes over it, and is the user's own on all else.

>>> from galley_mlir import define_operator
>>> from tests.physical.examples import rewritten
>>> define_operator("either", lambda p, q: p + q - p * q, commutative=True, associative=True)
>>> rewritten(lift_identity, "y[i] = either[j](A[i,j])")
y$1[i] = either[j](wrap(A[i,j]))
y[i] = unwrap(y$1[i])
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.ir.algebra import identity
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import Access, Expr, Literal, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.operators import ADD, AND, EQUAL, IMAG, MULTIPLY, OPERATORS, OR, REAL, WHERE
from galley_mlir.physical.rewrites.context import RewriteContext, Split

_HALF_WIDTH = 32

_NOTHING_COMPLEX = np.complex128(complex(-1.2345678901234567e308, 5e-324))
"""Stands for nothing among values of 8 bytes or more. A complex128 that equals it is carried
without its imaginary part, which is 10**-631 of its size."""


def lift_identity(query: LogicalQuery, context: RewriteContext) -> LogicalQuery | Split:
    op, dtype = query.op, query.dtype
    if op is None or context.identity is not None:
        return query
    if any(index.extent == 0 for index in query.reduced):
        aggregate_of_nothing(query)  # raises
    carrier = _nothing(dtype).dtype
    lifted = derived_operator(
        op.name,
        2,
        partial(_combine, op, dtype),
        key=f"lifted({op.key},{dtype})",
        commutative=True,
        associative=True,
        idempotent=op.idempotent,
        identity=partial(_identity, dtype),
    )
    wrapped = Map(_WRAP, (query.body,), carrier)
    carried = replace(query, name=context.fresh_name(), op=lifted, body=wrapped)
    unwrap = derived_operator("unwrap", 1, partial(_unwrap, dtype), key=f"unwrap({dtype})")
    body = Map(unwrap, (Access(carried.name, query.indices, carrier),), dtype)
    return Split((carried, replace(query, op=None, reduced=(), body=body)))


def aggregate_of_nothing(query: LogicalQuery) -> Scalar:
    """The value of an aggregate over an index of extent 0. Raises if there is no identity."""
    assert query.op is not None
    if (neutral := identity(query.op, query.dtype)) is None:
        raise ProgramError(
            f"'{query.op.name}' cannot aggregate over an index of extent 0, since it has no "
            f"identity for {query.dtype}; declare one in define_operator"
        )
    return neutral


def _nothing(dtype: DType) -> Scalar:
    if dtype.itemsize >= 8:
        return _NOTHING_COMPLEX
    return np.float64(0.1) if dtype.kind == "f" else np.int64(1 << _HALF_WIDTH)


def _identity(dtype: DType, carrier: DType) -> Scalar:
    return _nothing(dtype)


def _is_split(dtype: DType) -> bool:
    """Whether values are carried as two halves, which the parts of a complex128 hold exactly."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def _wrap(value: Expr) -> Expr:
    nothing = _nothing(value.dtype)
    if value.dtype == np.complex128:
        return apply(WHERE, apply(EQUAL, value, Literal(nothing)), float(nothing.real), value)
    if _is_split(value.dtype):
        high = apply(OPERATORS["right_shift"], value, _HALF_WIDTH)
        low = apply(AND, value, (1 << _HALF_WIDTH) - 1)
        return apply(ADD, high, apply(MULTIPLY, low, 1j))
    return cast(value, nothing.dtype)


_WRAP = derived_operator("wrap", 1, _wrap, key="wrap()")


def _unwrap(dtype: DType, carried: Expr) -> Expr:
    if not _is_split(dtype):
        return cast(carried, dtype)
    high, low = (cast(apply(part, carried), np.dtype(np.int64)) for part in (REAL, IMAG))
    return cast(apply(OR, apply(OPERATORS["left_shift"], high, _HALF_WIDTH), low), dtype)


def _combine(op: Operator, dtype: DType, left: Expr, right: Expr) -> Expr:
    nothing = Literal(_nothing(dtype))
    both = _wrap(Map(op, (_unwrap(dtype, left), _unwrap(dtype, right)), dtype))
    unless_left = apply(WHERE, apply(EQUAL, right, nothing), left, both)
    return apply(WHERE, apply(EQUAL, left, nothing), right, unless_left)
