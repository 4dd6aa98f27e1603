"""Warns before a step that will take long, and names the part of its formula that makes it so.

The count of cells is a likely one, from the operands as they are, and never just an upper bound.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from galley_mlir.backends.context import Context
from galley_mlir.backends.sweeps import producer_of
from galley_mlir.errors import without_made_up_names
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import Access, Expr, Map, Sweep, children, ordered_indices, rewrite, walk
from galley_mlir.ir.inequality import IS_NOT
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_expr
from galley_mlir.ir.operators import ADD, CAST, MULTIPLY, NOT_EQUAL, OPERATORS, SUBTRACT
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.logical.costs import operator_cost
from galley_mlir.runtime.memory import tensor_called
from galley_mlir.stats import Annotation, ChainEstimator, annotate, dense_size
from galley_mlir.stats.uniform import UniformEstimator
from galley_mlir.storage.storage import Storage

LONG_SECONDS = 60.0

_FASTEST_CELL = 0.1  # nanoseconds, in a vectorised loop
_SLOWEST_CELL = 50.0  # and in a join
_DEAREST_FORMULA = 200  # a kernel's functions take at most this many times its loops
_BLAS_SHARE = 0.25  # of the time of the loops that it replaces
_FUNCTION_SHARE = 0.5  # of their scalar time, since many are vectorised
_SEPARABLE = (ADD, SUBTRACT, MULTIPLY, CAST, OPERATORS["negative"])
"""The optimizer takes these apart, so the blame goes to the operator around them."""
_COUNTING = ("unless_fill()", "differs()")
"""The keys of the operators that `count_fills` puts around a formula."""


class PerformanceWarning(RuntimeWarning):
    """A step of a program is estimated to take over a minute."""

    __module__ = "galley_mlir"


def may_be_long(seconds: float) -> bool:
    """Whether loops that take so long, without their functions, are worth a closer look."""
    return seconds * _DEAREST_FORMULA >= LONG_SECONDS


def long_kernel(
    query: LogicalQuery, kernel: PhysicalQuery, operands: Mapping[str, Any], threads: int
) -> str | None:
    """What to say of the kernel of a query, if it is long."""
    loops = kernel.cost * (_BLAS_SHARE if kernel.blas else 1)
    if not may_be_long(loops / threads / 1e9):
        return None
    body = _pointwise_part(query)
    each = sum(operator_cost(node.op) for node in walk(body) if isinstance(node, Map))

    def seconds(cells: float) -> float:
        # The kernel's own estimate may rest on a bound, so each of the two limits the other.
        functions = min(cells, loops / _FASTEST_CELL) * each * _FUNCTION_SHARE
        return (min(loops, cells * _SLOWEST_CELL) + functions) / threads / 1e9

    return long_step(query, operands, seconds)


def long_step(
    query: LogicalQuery, operands: Mapping[str, Summary], seconds_for: Callable[[float], float]
) -> str | None:
    """What to say of a query if it is long, given the time that a number of its cells takes."""
    body = _pointwise_part(query)
    if seconds_for(dense_size(body.free)) < LONG_SECONDS:
        return None
    cells_of = _likely_cells(operands)
    if (seconds := seconds_for(cells_of(body))) < LONG_SECONDS:
        return None
    cause = _cause(body, cells_of)
    cells, indices = cells_of(cause), ordered_indices(cause)
    extents = " by ".join(f"{index.extent:,} of {index.name}" for index in indices)
    size = f"is a large join, with about {cells:.2g} matches"
    if 2 * cells >= dense_size(indices):
        size = f"is dense, with {dense_size(indices):.2g} cells ({extents})"
    step, formula = without_made_up_names(tensor_called(query.name)), rewrite(cause, _as_written)
    return (
        f"{step} is estimated to take {_duration(seconds)}, because `{format_expr(formula)}` "
        f"{size}. Multiply it by a sparse mask of the cells that matter, or select fewer rows."
    ).replace("$", "")


def warn_once(messages: Iterable[str | None], context: Context) -> None:
    """Give the first of the messages as a warning at the caller's line, unless the plan has one."""
    if context.warned or not (message := next(filter(None, messages), None)):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "galley_mlir":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PerformanceWarning, stacklevel=level)
    context.warned.append(message)


def _pointwise_part(query: LogicalQuery) -> Expr:
    return producer_of(query).body if isinstance(query.body, Sweep) else query.body


def _as_written(node: Expr) -> Expr:
    """The node without an operator or a tensor's name that only the planner writes."""
    match node:
        case Access(name) if "$" in name:
            return replace(node, name="(...)")
        case Map(op, (value, *_)) if op.key in _COUNTING:
            return value
        case Map(op, args, dtype) if op == IS_NOT:
            return Map(NOT_EQUAL, args, dtype)
    return node


def _likely_cells(operands: Mapping[str, Summary]) -> Callable[[Expr], float]:
    """Counts where an expression differs from its fill, as if evenly spread, up to the bound."""

    def bounds_of(expr: Expr) -> Any:
        return bounds(expr, lambda name: operands[name].bounds)

    def count(expr: Expr, estimator: Any) -> float:
        def of_access(access: Access) -> Annotation:
            tensor = operands[access.name]
            fill = tensor.fill
            if isinstance(tensor, Storage) and not access.indices:
                fill = tensor.values[0]
            return Annotation(fill, estimator.from_tensor(tensor, access.indices))

        return estimator.estimate(annotate(expr, estimator, of_access, bounds_of).stats)

    return cache(lambda expr: min(count(expr, UniformEstimator()), count(expr, ChainEstimator())))


def _cause(body: Expr, cells_of: Callable[[Expr], float]) -> Expr:
    """The innermost part with about all the body's cells, or the operator that keeps it whole."""
    path = [body]
    while inner := [
        x for x in children(path[-1]) if isinstance(x, Map) and 4 * cells_of(x) >= cells_of(body)
    ]:
        path.append(max(inner, key=cells_of))
    maps = (x for x in reversed(path) if isinstance(x, Map) and x.op.key not in _COUNTING)
    holding = (x for x in maps if x.op not in _SEPARABLE)
    return next(holding, path[-1])


def _duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length):,} {unit}"
    return "over a minute"
