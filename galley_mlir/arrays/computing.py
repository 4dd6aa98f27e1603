"""`lazy` and `compute`: from arrays to lazy arrays, and from those to tensors."""

from __future__ import annotations

from typing import Any

from galley_mlir.arrays.evaluation import evaluate, refuse_while_tracing
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.versioned import public


@public
def lazy(x: Any) -> LazyArray:
    """`x` as a lazy array, on which NumPy-style code builds a program instead of running.

    A raw array is not copied: its values are read when a result is computed.
    """
    return x if isinstance(x, LazyArray) else LazyArray(as_view(x))


@public
def compute(*lazies: Any, **options: Any) -> Any:
    """The `Tensor` of one lazy array, or a tuple for several, which share their work.

    The options are those of `run`. `format` applies to every result, or is a dict by position.
    """
    if not lazies:
        raise ProgramError("compute needs at least one lazy array")
    refuse_while_tracing(lazies)
    results = evaluate(lazies, options, Tensor._wrap)
    return results[0] if len(results) == 1 else tuple(results)
