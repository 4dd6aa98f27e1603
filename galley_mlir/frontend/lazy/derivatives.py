"""Variables and derivatives as nodes of the graph. `gradients` later works out what they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy.graph import (
    Differential,
    Independent,
    View,
    constant,
    squeezed_node,
    unsqueezed,
)
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.shapes import broadcast_to
from galley_mlir.ir.gradient_operators import STOP_GRADIENT


def variable(value: Any, path: str) -> View:
    """The value as something to differentiate by. Errors call it `path`."""
    view = as_view(value)
    check_variable(view.dtype, path)
    node = squeezed_node(view)
    is_weak = view.weak or type(value) in PYTHON_SCALARS
    return unsqueezed(Independent(node.shape, node.dtype, (node,)), view.shape, is_weak)


def check_variable(dtype: Any, path: str) -> None:
    if dtype.kind != "f":
        raise UnsupportedError(
            f"{path} is {dtype}, and only real floats can be differentiated by; convert it, as "
            "with astype(float) or 2.0 for 2, or leave it out of the arguments to differentiate by"
        )


def stopped(value: Any) -> View:
    view = as_view(value)
    return replace(each.apply(STOP_GRADIENT, replace(view, weak=False)), weak=view.weak)


def seed_for(primal: View, value: Any, path: str) -> View:
    """A tangent or a cotangent, in the dtype of its primal."""
    view = as_view(value)
    check_seed(primal.shape, view, path)
    return each.astype(view, primal.dtype)


def check_seed(shape: tuple[int, ...], seed: Any, path: str) -> None:
    if seed.shape != shape:
        raise ProgramError(f"{path} has the shape {seed.shape}; pass one of the shape {shape}")
    if seed.dtype.kind == "c":
        raise UnsupportedError(f"{path} is {seed.dtype}; pass real numbers")


def derivatives(
    targets: Sequence[View], seeds: Sequence[tuple[View, View]], reverse: bool
) -> list[View]:
    """The cotangent of each variable given those of results, or else the tangent of each result.

    That of a target which is no float is zero.
    """
    sides = [squeezed_node(pair[side]) for side in (0, 1) for pair in seeds]
    nodes = [squeezed_node(x) for x in targets]
    return [
        unsqueezed(
            Differential(x.shape, x.dtype, (x, *sides, *nodes), len(seeds), reverse), view.shape
        )
        if x.dtype.kind in "fc"
        else broadcast_to(constant(x.dtype.type(0)), view.shape)
        for x, view in zip(nodes, targets, strict=True)
    ]
