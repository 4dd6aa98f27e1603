"""Values that are needed while a graph is built, because a shape depends on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from galley_mlir.frontend.lazy.graph import LazyBase, View
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

Compute = Callable[[View, str], Storage]
"""Runs a view's program, or raises an error with the given message if `jit` is tracing."""

_compute: Compute


def compute_with(compute: Compute) -> None:
    """Say how to run a program. `arrays` does as it loads, since the driver lies above here."""
    global _compute
    _compute = compute


def stored_now(x: Any, what: str, way_out: str = "") -> Storage:
    """The value of an operand on which the shape of `what`, such as "nonzero", depends.

    Inside `jit` only constants have one. The error for anything else names `way_out`, if given.
    """
    view = as_view(x)
    if not isinstance(x, View | LazyBase):
        return as_storage(x, "An operand")
    return _compute(
        view,
        f"inside jit an array has no value yet, but the shape of {what} depends on values; "
        f"{way_out + ', or ' if way_out else ''}do this outside jit and pass the result in",
    )
