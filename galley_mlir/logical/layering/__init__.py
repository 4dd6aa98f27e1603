"""Keeps a program's large tensors as stored entries over a background, before it is optimized."""

from galley_mlir.logical.layering.layer import Layering, layer

__all__ = ["Layering", "layer"]
