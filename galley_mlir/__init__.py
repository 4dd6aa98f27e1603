"""A cost-based optimizer and MLIR compiler for sparse tensor programs."""

import importlib

from galley_mlir.api import Program, compile, run
from galley_mlir.arrays.computing import compute, lazy
from galley_mlir.arrays.gradients import grad, jvp, stop_gradient, value_and_grad, vjp
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.linear_operator import linear_operator
from galley_mlir.arrays.loops import fixpoint, fori_loop, while_loop
from galley_mlir.arrays.solves import solve
from galley_mlir.arrays.tensor import Tensor, from_coords, tensor
from galley_mlir.arrays.top_k import keep_top_k, top_k
from galley_mlir.arrays.tracing import einsum, jit
from galley_mlir.backends.long_steps import PerformanceWarning
from galley_mlir.errors import (
    BackendError,
    ConvergenceError,
    FileFormatError,
    GalleyError,
    MemoryLimitError,
    ProgramError,
    SingularMatrixError,
    TensorError,
)
from galley_mlir.explain import Explanation, explain
from galley_mlir.frontend.user_operators.registry import define_operator
from galley_mlir.io import load, save
from galley_mlir.ir.formats import Format as Format  # pickles look for it here
from galley_mlir.stats import Estimator

__all__ = [
    "BackendError",
    "ConvergenceError",
    "Estimator",
    "Explanation",
    "FileFormatError",
    "GalleyError",
    "LazyArray",
    "MemoryLimitError",
    "PerformanceWarning",
    "Program",
    "ProgramError",
    "SingularMatrixError",
    "Tensor",
    "TensorError",
    "compile",
    "compute",
    "define_operator",
    "einsum",
    "explain",
    "fixpoint",
    "fori_loop",
    "from_coords",
    "grad",
    "jit",
    "jvp",
    "keep_top_k",
    "lazy",
    "linear_operator",
    "load",
    "run",
    "save",
    "solve",
    "stop_gradient",
    "tensor",
    "top_k",
    "value_and_grad",
    "vjp",
    "while_loop",
]


def __getattr__(name: str) -> object:
    """`galley_mlir.torch` is imported when it is first asked for, since it imports PyTorch."""
    if name != "torch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.torch")
