"""Sorts fibers whose background is one value each, as the deviations from a median have.

The entries below that value come first and those above it last, so each side is a sparse sort.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from galley_mlir.ir import operators as ops
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Expr, Literal, Sweep
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.verbs import Keep
from galley_mlir.logical.analysis.background import BackgroundSplit, masked


def is_flat_along(sweep: Sweep, split: BackgroundSplit) -> bool:
    """Whether `around_background` applies to a sort of values in rising order."""
    is_whole = sweep.into == sweep.index and sweep.dtype.kind in "iuf"
    return is_whole and sweep.index in split.stored.free - split.background.free


def around_background(sweep: Sweep, split: BackgroundSplit, name: Callable[[Expr], Access]) -> Expr:
    """The sorted tensor, as a formula of the statements that `name` makes."""
    (body,), result = sweep.args, split.background
    for is_low in (True, False):
        first, second = (body, split.background) if is_low else (split.background, body)
        is_before = apply(ops.LESS, first, second)
        if sweep.dtype.kind == "f":  # NaN comes after every number
            only_second = apply(ops.GREATER, apply(ops.ISNAN, second), apply(ops.ISNAN, first))
            is_before = apply(ops.OR, is_before, only_second)
        padding = Literal(Keep(largest=not is_low).worst(sweep.dtype))
        side = masked(split.stored, apply(ops.WHERE, is_before, body, padding), padding)
        ordered = name(replace(sweep, args=(side,)))
        result = apply(ops.WHERE, differs(ordered, padding), ordered, result)
    return result
