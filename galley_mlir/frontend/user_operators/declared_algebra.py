"""Turns the properties that a user declares into the algebra that holds at each dtype.

A property that is false on ordinary numbers is refused. One that is true there is still claimed
only for the dtypes on which the samples bear it out: booleans and wrapped integers break many.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.user_operators import laws
from galley_mlir.frontend.user_operators.laws import Law, ordinary_samples, samples_within
from galley_mlir.ir.algebra import same_value
from galley_mlir.ir.build import for_dtype
from galley_mlir.ir.operator import Distribution, DType, Operator, Scalar
from galley_mlir.ir.properties.bounds import Bounds, BoundsOf, bounds_of_dtype

DTYPES = tuple(map(np.dtype, "f8 i8 ? c16 f4 c8 i4 i2 i1 u8 u4 u2 u1".split()))
"""Every dtype, the most ordinary first. A law must hold on the first that an operator takes."""


@dataclass(frozen=True)
class Declaration:
    """The properties, as `define_operator` took them."""

    identity: complex | None = None
    annihilator: complex | None = None
    commutative: bool = False
    associative: bool = False
    idempotent: bool = False
    distributes_over: tuple[Operator, ...] = ()
    distributed_by: tuple[Operator, ...] = ()


@dataclass(frozen=True, eq=False)
class UserOperator(Operator):
    """An operator with the laws that its user declared. `at_dtype` drops those that fail there."""

    by_dtype: Mapping[DType, Mapping[str, Any]] = field(default_factory=dict, repr=False)

    def at_dtype(self, dtype: DType) -> Operator:
        return replace(self, **self.by_dtype[dtype]) if dtype in self.by_dtype else self


def with_algebra(op: UserOperator, declared: Declaration) -> UserOperator:
    """The operator with the declared properties. Raises `ProgramError` for a false one."""
    name, arity, annihilator = op.name, op.arity, declared.annihilator
    if arity != 2 and (declared.associative or declared.identity is not None):
        raise ProgramError(
            f"'{name}' takes {arity} arguments, and only an operator of two can be associative "
            "or have an identity; leave those out"
        )
    if arity == 1 and annihilator is not None:
        raise ProgramError(f"'{name}' takes one argument, so it needs no annihilator; leave it out")
    closed = _dtypes(op, closed=True)
    flags = {
        "commutative": dict.fromkeys(_dtypes(op), laws.commutativity(op)),
        "associative": dict.fromkeys(closed, laws.associativity(op)),
        "idempotent": dict.fromkeys(closed, laws.idempotence(op)),
    }
    lawful = {
        flag: _verify(f"'{name}' is not {flag}", claims)
        for flag, claims in flags.items()
        if getattr(declared, flag)
    }
    distributors = {other: _distributed_by(op, other) for other in declared.distributed_by}
    by_dtype: dict[DType, dict[str, Any]] = {}
    for dtype in DTYPES:
        by_dtype[dtype] = {flag: dtype in dtypes for flag, dtypes in lawful.items()}
        by_dtype[dtype]["distributed_by"] = tuple(
            for_dtype(other, dtype).key for other, where in distributors.items() if dtype in where
        )
    return replace(
        op,
        commutative=declared.commutative,
        associative=declared.associative,
        idempotent=declared.idempotent,
        identity=None if declared.identity is None else _identity(op, declared.identity),
        annihilates=None if annihilator is None else _annihilator(op, annihilator),
        distributes=tuple(
            law for over in declared.distributes_over for law in _distributes_over(op, over)
        ),
        distributed_by=tuple(other.key for other in distributors),
        by_dtype=by_dtype,
    )


def _dtypes(op: Operator, closed: bool = False) -> list[DType]:
    """The dtypes that the operator takes; if `closed`, only those that it also gives."""
    found = []
    for dtype in DTYPES:
        with suppress(TypeError):
            if op.signature([dtype] * op.arity)[1] == dtype or not closed:
                found.append(dtype)
    return found


def _failure(claims: Sequence[Law], samples: laws.Array, finite_only: bool = True) -> str | None:
    examples = (laws.counter_example(law, samples, finite_only) for law in claims)
    return next(filter(None, examples), None)


def _verify(complaint: str, claims: Mapping[DType, Sequence[Law]]) -> list[DType]:
    """The dtypes whose laws hold. Raises `ProgramError` unless the first dtype's do."""
    if not claims:
        raise ProgramError(
            f"{complaint}: that needs a dtype that its arguments and result share, and there is "
            "none; leave the property out"
        )
    failures = {dtype: _failure(claims[dtype], ordinary_samples(dtype)) for dtype in claims}
    if example := next(iter(failures.values())):
        raise ProgramError(f"{complaint}: {example}; leave the property out, or mend the function")
    return [dtype for dtype in claims if failures[dtype] is None]


def _at_each_dtype(op: Operator, number: complex) -> dict[DType, Scalar]:
    """The number in each dtype that holds it. An integer's extremes stand for the infinities."""
    found = {}
    for dtype in _dtypes(op, closed=True):
        limits = bounds_of_dtype(dtype)
        ends: dict[complex, float] = {-math.inf: limits.low, math.inf: limits.high}
        value = ends.get(number, number.real)
        if dtype.kind == "c":
            found[dtype] = number
        elif number.imag == 0 and (
            dtype.kind == "f" or (limits.low <= value <= limits.high and value == int(value))
        ):
            found[dtype] = value
    with np.errstate(over="ignore"):
        return {dtype: dtype.type(value) for dtype, value in found.items()}


def _identity(op: Operator, number: complex) -> Callable[[DType], Scalar | None]:
    values = _at_each_dtype(op, number)
    claims = {dtype: laws.neutrality(op, x) for dtype, x in values.items()}
    _verify(f"{number} is not the identity of '{op.name}'", claims)
    exact = {}
    for dtype, value in values.items():
        # A stand-in for infinity must hold up to the dtype's ends, and nowhere may it give NaN.
        samples = ordinary_samples(dtype)
        if dtype.kind in "iu" and value.item() != number:
            samples = samples_within(bounds_of_dtype(dtype), dtype)
        if not _failure(claims[dtype], samples):
            exact[dtype] = value
    return partial(dict.get, exact)


def _annihilator(op: Operator, number: complex) -> Callable[[int, Scalar, BoundsOf], bool]:
    values = _at_each_dtype(op, number)
    claims = {t: laws.annihilation(op, x) for t, x in values.items()}
    holding = _verify(f"{number} is not an annihilator of '{op.name}'", claims)
    always = [t for t in holding if _absorbs(op, values[t], bounds_of_dtype(t))]
    return partial(_annihilates, op, {dtype: values[dtype] for dtype in holding}, always)


def _absorbs(op: Operator, value: Scalar, others: Bounds) -> bool:
    samples = samples_within(others, value.dtype)
    return not _failure(laws.annihilation(op, value), samples, finite_only=False)


def _annihilates(
    op: Operator,
    values: Mapping[DType, Scalar],
    always: Sequence[DType],
    position: int,
    value: Scalar,
    others: BoundsOf,
) -> bool:
    """Whether `value` fixes the result: in the dtypes `always`, or for the others' bounds."""
    if value.dtype not in values or not same_value(value, values[value.dtype]):
        return False
    return value.dtype in always or _absorbs(op, value, others())


def _distribution(outer: Operator, inner: Operator) -> tuple[list[DType], list[Law], str]:
    """The dtypes that both operators keep, the law at each position, and the complaint."""
    inner_dtypes = _dtypes(inner, closed=True)
    dtypes = [dtype for dtype in _dtypes(outer, closed=True) if dtype in inner_dtypes]
    complaint = f"'{outer.name}' does not distribute over '{inner.name}'"
    return dtypes, laws.distribution(outer, inner), complaint


def _distributed_by(op: Operator, other: Operator) -> list[DType]:
    dtypes, claims, complaint = _distribution(other, op)
    return _verify(complaint, dict.fromkeys(dtypes, claims))


def _distributes_over(op: Operator, over: Operator) -> list[Distribution]:
    """The laws for the row. They may hold in some positions only, as in a quotient's numerator."""
    dtypes, claims, complaint = _distribution(op, over)
    holds = [dtypes and not _failure([law], ordinary_samples(dtypes[0])) for law in claims]
    positions = tuple(k for k in range(op.arity) if holds[k])
    claims = [claims[k] for k in positions] or claims
    holding = _verify(complaint, dict.fromkeys(dtypes, claims))
    requires = partial(_survives, claims, holding)
    found = []
    for kind in "biufc":
        same_kind = [dtype for dtype in DTYPES if dtype.kind == kind]
        if any(dtype in holding for dtype in same_kind):
            found.append(Distribution(for_dtype(over, same_kind[0]).key, kind, positions, requires))
    return found


def _survives(claims: list[Law], holding: list[DType], rest: Bounds, dtype: DType) -> bool:
    """Whether the laws survive the poles and infinities that the other arguments may hold."""
    others = claims[0].variables - 2
    if dtype not in holding or dtype.kind not in "fc" or not others:
        return dtype in holding
    ordinary, possible = ordinary_samples(dtype), samples_within(rest, dtype)
    risky = possible[np.isin(possible, ordinary) | ~np.isfinite(possible)]
    pinned = [Law(2, law.left, law.right, (x,) * others) for x in risky for law in claims]
    return not _failure(pinned, ordinary, finite_only=False)
