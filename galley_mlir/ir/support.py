"""Support (paper §6.1): where a pointwise result can differ from its fill value.

With zero fills, a product is nonzero only where all its arguments are, and a sum where any is:

>>> for text in ("y[i] = a[i] * b[i]", "y[i] = a[i] + b[i]"):
...     node = example(text).expr
...     print(map_support(node, [node.dtype.type(0)] * 2, lambda _: Bounds(0, 1, False))[1:])
((0, 1), True)
((0, 1), False)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.algebra import annihilates, fold, same_value
from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import WHERE
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds

BoundsOfExpr: TypeAlias = Callable[[Expr], Bounds]
Prover: TypeAlias = Callable[[Callable[[BoundsOfExpr], bool]], bool]
"""Answers a question about bounds, and notes how little that needs: see `ir.properties.facts`."""


class Support(NamedTuple):
    """A result's fill, and the positions of the arguments (`drivers`) that can make it differ.

    With `annihilating`, it differs only where all the drivers differ from their own fills (a join),
    and otherwise only where any one does (a union).
    A result with no drivers is the constant `fill`. A dense result has None for a fill.
    """

    fill: Scalar | None
    drivers: tuple[int, ...]
    annihilating: bool


NO_SUPPORT = Support(None, (), False)


def map_support(
    expr: Map, fills: Sequence[Scalar | None], bounds_of: BoundsOfExpr, proves: Prover | None = None
) -> Support:
    """The support of a node whose arguments have these fills (None for a dense argument).

    An argument without indices is a constant: its fill is its value, and it drives nothing.
    `bounds_of` is called only where an annihilator depends on the other arguments' values.
    Whether it does annihilate is asked of `proves`, if that is given.
    """
    varying = tuple(k for k, arg in enumerate(expr.args) if arg.free)
    if expr.op == WHERE:
        return _where_support(expr, fills, varying)
    known = all(fill is not None for fill in fills)
    if known and len(varying) == 1 and not _always_annihilates(expr, varying[0], fills):
        return Support(fold(expr.op, fills, expr.dtype), varying, False)
    proves = proves or (lambda question: question(bounds_of))
    filled = [k for k in varying if fills[k] is not None and len(fills) > 1]
    absorbing = tuple(k for k in filled if proves(partial(_annihilates, expr, k, fills[k])))
    if absorbing:
        results = {k: _forced_result(expr, k, fills, bounds_of) for k in absorbing}
        fill = results[absorbing[0]]
        return Support(fill, tuple(k for k in absorbing if same_value(results[k], fill)), True)
    return Support(fold(expr.op, fills, expr.dtype), varying, False) if known else NO_SUPPORT


def _always_annihilates(expr: Map, position: int, fills: Sequence[Scalar | None]) -> bool:
    """Whether the fill at `position` annihilates anything at all, as zero does in a product."""
    return annihilates(expr.op, position, fills[position], lambda: UNBOUNDED)


def _annihilates(expr: Map, position: int, fill: Scalar, bounds_of: BoundsOfExpr) -> bool:
    def others() -> Bounds:
        rest = expr.args[:position] + expr.args[position + 1 :]
        return bounds_of(rest[0] if len(rest) == 1 else Map(expr.op, rest, expr.dtype))

    return annihilates(expr.op, position, fill, others)


def _forced_result(
    expr: Map, position: int, fills: Sequence[Scalar | None], bounds_of: BoundsOfExpr
) -> Scalar:
    """The result that the annihilator in `position` forces."""
    if expr.op.associative:
        return fills[position]
    # Any values that the other arguments can hold will give it.
    always = _always_annihilates(expr, position, fills)
    witness = [
        fills[k] if k == position else arg.dtype.type(1 if always else bounds_of(arg).high)
        for k, arg in enumerate(expr.args)
    ]
    return fold(expr.op, witness, expr.dtype)


def _where_support(expr: Map, fills: Sequence[Scalar | None], varying: tuple[int, ...]) -> Support:
    condition, if_true, if_false = fills
    agree = if_true is not None and if_false is not None and same_value(if_true, if_false)
    usual, unusual = (1, 2) if condition else (2, 1)
    if condition is not None and fills[usual] is not None:
        if agree and usual not in varying and 0 in varying and unusual in varying:
            return Support(fills[usual], (0, unusual), True)
        # Either side's entries will do, and a condition such as `i < j` holds almost anywhere.
        is_narrower = unusual not in varying or expr.args[unusual].free >= expr.args[0].free
        spared = 0 if agree and is_narrower else unusual
        return Support(fills[usual], tuple(k for k in varying if k != spared), False)
    if agree:
        return Support(if_true, tuple(k for k in varying if k != 0), False)
    return NO_SUPPORT
