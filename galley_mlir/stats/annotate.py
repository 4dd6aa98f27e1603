"""Annotates a pointwise expression with its fill value and statistics (paper §6.2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.ir.expr import Access, Expr, IndexValue, Literal, Map
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import EQUAL
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.support import Prover, map_support
from galley_mlir.stats.estimated import dense_stats, diagonal_stats
from galley_mlir.stats.estimator import Estimator


class Annotation(NamedTuple):
    """An expression's fill, and statistics of where it differs from that, over its free indices.

    A dense expression has None for a fill. One without indices has its value.
    """

    fill: Scalar | None
    stats: Any


def annotate(
    expr: Expr,
    estimator: Estimator[Any],
    annotate_access: Callable[[Access], Annotation],
    bounds_of: Callable[[Expr], Bounds],
    recurse: Callable[[Expr], Annotation] | None = None,
    proves: Prover | None = None,
) -> Annotation:
    """The annotation of an expression that holds no aggregate. `recurse` may give an argument's."""
    match expr:
        case Access():
            return annotate_access(expr)
        case Literal(value):
            return Annotation(value, dense_stats(estimator, ()))
        case IndexValue(index):
            return Annotation(None, dense_stats(estimator, (index,)))
    assert isinstance(expr, Map)
    args = [
        recurse(arg) if recurse else annotate(arg, estimator, annotate_access, bounds_of)
        for arg in expr.args
    ]
    match expr.args:
        case (IndexValue(row), IndexValue(column)) if expr.op == EQUAL and row != column:
            length = min(row.extent, column.extent)
            return Annotation(np.False_, diagonal_stats(estimator, (row, column), length))
    fill, drivers, annihilating = map_support(expr, [arg.fill for arg in args], bounds_of, proves)
    if fill is None or not expr.free:
        return Annotation(fill, dense_stats(estimator, tuple(sorted(expr.free))))
    if not drivers:
        return Annotation(fill, diagonal_stats(estimator, tuple(sorted(expr.free)), 0))
    parts = list({expr.args[position]: args[position].stats for position in drivers}.values())
    if not annihilating and len(parts) > 1:
        parts = [estimator.non_annihilating_map(parts)]
    if len(drivers) < len(args):
        undriven = expr.free.difference(*(expr.args[position].free for position in drivers))
        if undriven:
            parts.append(dense_stats(estimator, tuple(sorted(undriven))))
    return Annotation(fill, parts[0] if len(parts) == 1 else estimator.annihilating_map(parts))
