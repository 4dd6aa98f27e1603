"""Runs NumPy-style code: `compute`, `jit`, `einsum`, and the arithmetic of `Tensor`."""

from galley_mlir.arrays import dispatch
from galley_mlir.arrays.computing import compute, lazy
from galley_mlir.arrays.linear_operator import linear_operator
from galley_mlir.arrays.tracing import einsum, jit
from galley_mlir.storage.array_methods import ArrayMethods

ArrayMethods._engine = dispatch.Dispatcher()

__all__ = ["compute", "einsum", "jit", "lazy", "linear_operator"]
