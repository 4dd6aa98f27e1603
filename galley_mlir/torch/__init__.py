"""Programs as functions of PyTorch tensors, which take part in autograd.

`import galley_mlir` does not import this, and so not PyTorch either.
"""

from galley_mlir.extras import require_extra

require_extra("torch", "galley_mlir.torch")

from galley_mlir.torch.functions import function  # noqa: E402

__all__ = ["function"]
