"""What the optimizers may know of a tensor: statistics and facts, never its arrays."""

from __future__ import annotations

from typing import Protocol

from galley_mlir.ir.formats import Format
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.degrees import Degrees


class Summary(Protocol):
    """`nnz`, `degrees` and `bounds` may scan the tensor, so they are read only where needed."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> DType: ...
    @property
    def fill(self) -> Scalar: ...
    @property
    def format(self) -> Format: ...
    @property
    def nnz(self) -> int: ...
    @property
    def degrees(self) -> Degrees: ...
    @property
    def bounds(self) -> Bounds: ...
