"""All that the optimizers see of a tensor: statistics and facts, never its arrays."""

from __future__ import annotations

from typing import Protocol

from galley_mlir.ir.formats import Format
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.degrees import Degrees


class Summary(Protocol):
    """A stored tensor's description, or the estimated one of a result that is yet to be computed.

    `fill` is the value of the unstored entries, and `nnz` counts the entries that differ from it.
    `nnz`, `degrees` and `bounds` may scan the tensor, so they are read only where needed.
    """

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
