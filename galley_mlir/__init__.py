"""A cost-based optimizer and MLIR compiler for sparse tensor programs."""

from galley_mlir.errors import (
    BackendError,
    FileFormatError,
    GalleyError,
    MemoryLimitError,
    ProgramError,
    TensorError,
)
from galley_mlir.frontend.user_operators import define_operator
from galley_mlir.io import load, save
from galley_mlir.storage.tensor import Tensor, from_coords, tensor

__all__ = [
    "BackendError",
    "FileFormatError",
    "GalleyError",
    "MemoryLimitError",
    "ProgramError",
    "Tensor",
    "TensorError",
    "define_operator",
    "from_coords",
    "load",
    "save",
    "tensor",
]
