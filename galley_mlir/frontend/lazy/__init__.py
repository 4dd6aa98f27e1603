"""NumPy-style code to the input dialect. `galley_mlir.arrays` runs it."""

from galley_mlir.frontend.lazy.graph import LazyBase

__all__ = ["LazyBase"]
