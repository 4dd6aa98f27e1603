"""Adds a loop to the graph, by calling its body once on stand-ins for what it carries.

The body has no graph of its own. It is whatever depends on the stand-ins, so it may read any array
from outside, and what it computes from those alone is computed before the loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.graph import (
    LoopResult,
    Node,
    PassStart,
    Repetition,
    StateLayout,
    View,
)
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_view
from galley_mlir.frontend.types import InputType, holds, widest
from galley_mlir.ir import build
from galley_mlir.ir.inequality import has_changed
from galley_mlir.ir.operators import BOOL, OR


class Iteration(NamedTuple):
    """What a loop does, as functions of the list of values that it carries."""

    starts: Callable[[list[Any]], Any]
    """Whether there is a first pass."""
    step: Callable[[list[Any]], list[Any]]
    goes_on: Callable[[list[Any], list[Any]], Any]
    """Whether another pass follows the one that led from the first values to the second."""
    names: Sequence[str]
    """What messages call each value."""


def add_loop(
    iteration: Iteration,
    state: Sequence[Any],
    layout: StateLayout,
    passes: int | None,
    max_steps: int | None,
) -> list[View]:
    """The views of the values after the loop. The functions of `iteration` are given views."""
    wanted = given = list(map(type_of_value, state))
    types = None
    while types is None or wanted != types:  # again, if a Python scalar has met a dtype
        types = wanted
        nodes = [PassStart(_squeezed(x.shape), x.dtype, ()) for x in types]
        old = list(map(_presented, nodes, types))
        new = iteration.step(old)
        wanted = list(map(widened, given, types, map(type_of_value, new)))
    for name, start, type, value in zip(iteration.names, given, types, new, strict=True):
        check_carried(name, type, type_of_value(value), start.weak)
    starts, new = (list(map(converted, values, types)) for values in (state, new))
    first, again = condition_of(iteration.starts(starts)), condition_of(iteration.goes_on(old, new))
    operands = (
        *map(graph.squeezed_node, (*starts, first)),
        *(*nodes, PassStart((), BOOL, ())),
        *map(graph.squeezed_node, (*new, again)),
    )
    loop = Repetition((), BOOL, operands, layout, passes, max_steps)
    results = (LoopResult(x.shape, x.dtype, (loop,), k) for k, x in enumerate(nodes))
    return list(map(_presented, results, types))


def type_of_value(value: Any) -> InputType:
    view = as_view(value)
    return InputType(view.shape, view.dtype, view.weak or type(value) in PYTHON_SCALARS)


def widened(start: InputType, type: InputType, value: InputType) -> InputType:
    """The type to carry what began as `start`, after a pass that was given `type` gave `value`."""
    return widest(type, value) if start.weak and not value.shape else type


def check_carried(name: str, before: InputType, after: InputType, widens: bool) -> None:
    if holds(before, after, widens):
        return
    rule = "and what a loop carries keeps its shape and dtype"
    if before.shape != after.shape:
        raise ProgramError(
            f"{name} has shape {before.shape} before a pass but {after.shape} after it, {rule}; "
            f"start it with the shape {after.shape}"
        )
    raise ProgramError(
        f"{name} is {before.dtype} before a pass but {after.dtype} after it, {rule}; "
        f"start it as {after.dtype}, or return it with astype(np.{before.dtype})"
    )


def condition_of(value: Any) -> View:
    """A condition as a boolean of no dimensions."""
    if value is None or isinstance(value, tuple | list | dict):
        raise ProgramError(f"a loop's condition must return a scalar, not {type(value).__name__}")
    view = as_view(value)
    if view.size != 1:
        raise ProgramError(
            f"a loop's condition must be a scalar, not an array of shape {view.shape}; "
            "reduce it, as with .any() or .all()"
        )
    return each.astype(view.arranged(()), BOOL)


def any_changed(old: Sequence[Any], new: Sequence[Any]) -> View:
    """Whether an entry of any array differs from its counterpart. NaN equals NaN."""
    changed = None
    for pair in zip(old, new, strict=True):
        views = [each.astype(x, each.result_type(*pair)) for x in pair]
        indices = graph.loop_indices(views[0].shape, reduced=range(views[0].ndim))
        test = graph.define(indices, views, has_changed).arranged(())
        changed = test if changed is None else each.apply(OR, changed, test)
    return graph.constant(np.False_) if changed is None else changed


def converted(value: Any, wanted: InputType) -> View:
    """A value under the type that a loop carries it as. A Python integer must fit."""
    if type(value) is int:
        try:
            build.literal(value, wanted.dtype)
        except OverflowError:
            raise ProgramError(
                f"the loop carries {value} as {wanted.dtype}, which cannot hold it; "
                "widen that value with astype"
            ) from None
    return replace(each.astype(value, wanted.dtype), weak=wanted.weak)


def _squeezed(shape: graph.Shape) -> graph.Shape:
    return tuple(extent for extent in shape if extent != 1)


def _presented(node: Node, type: InputType) -> View:
    return graph.unsqueezed(node, type.shape, type.weak)
