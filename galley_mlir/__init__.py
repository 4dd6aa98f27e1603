"""A cost-based optimizer and MLIR compiler for sparse tensor programs."""

import inspect as _inspect

from galley_mlir.api import Program, compile, run
from galley_mlir.arrays import dispatch as _dispatch
from galley_mlir.arrays.computing import compute, lazy
from galley_mlir.arrays.linear_operator import linear_operator
from galley_mlir.arrays.tensor import Tensor, from_coords, tensor
from galley_mlir.arrays.tracing import einsum, jit
from galley_mlir.errors import (
    BackendError,
    FileFormatError,
    GalleyError,
    MemoryLimitError,
    ProgramError,
    TensorError,
)
from galley_mlir.explain import Explanation, explain
from galley_mlir.frontend.lazy import LazyArray
from galley_mlir.frontend.user_operators.registry import define_operator
from galley_mlir.io import load, save
from galley_mlir.ir.formats import Format
from galley_mlir.runtime import validation as _validation
from galley_mlir.stats import Estimator
from galley_mlir.storage.array_methods import ArrayMethods as _ArrayMethods

__all__ = [
    "BackendError",
    "Estimator",
    "Explanation",
    "FileFormatError",
    "GalleyError",
    "LazyArray",
    "MemoryLimitError",
    "Program",
    "ProgramError",
    "Tensor",
    "TensorError",
    "compile",
    "compute",
    "define_operator",
    "einsum",
    "explain",
    "from_coords",
    "jit",
    "lazy",
    "linear_operator",
    "load",
    "run",
    "save",
    "tensor",
]

_ArrayMethods._engine = _dispatch.Dispatcher()
_validation.install()

# A pickle finds a function or a class by its module, which must be one that never moves.
for _public in (Format, *filter(_inspect.isfunction, map(globals().get, __all__))):
    _public.__module__ = __name__
