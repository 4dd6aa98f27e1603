"""MLIR for one scalar operation, with NumPy's values, built at the current insertion point.

The operations are pure and total: none traps, loops for ever or gives LLVM a poison value.
"""

from galley_mlir.emit.scalars.dispatch import differs, emit_operator
from galley_mlir.emit.scalars.types import element_type, scalar_constant

__all__ = ["differs", "element_type", "emit_operator", "scalar_constant"]
