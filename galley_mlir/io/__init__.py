"""Files: Matrix Market, FROSTT, edge and coordinate lists, `.npy` and `.npz`."""

from galley_mlir.io.loading import load
from galley_mlir.io.saving import save

__all__ = ["load", "save"]
