"""Where the pickles of release 5948dcc look for these two functions. Nothing else imports it."""

from galley_mlir.arrays.tensor import from_coords, tensor

__all__ = ["from_coords", "tensor"]
