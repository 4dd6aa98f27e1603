"""Chooses how a physical query is launched, by how it writes its result."""

from __future__ import annotations

from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.blas_product import BlasLaunch
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.launch.mapped_values import AlignedLaunch, ValuesLaunch
from galley_mlir.runtime.launch.sparse_result import SparseLaunch
from galley_mlir.runtime.launch.stock_result import StockLaunch
from galley_mlir.runtime.launch.updates import UpdateLaunch


def launch_for(query: PhysicalQuery, threads: int, given_sparse: bool) -> Launch | BlasLaunch:
    """The query bound to its kernel, which is compiled or loaded now if need be."""
    kind: type[Launch | BlasLaunch] = SparseLaunch if query.form.tuned else StockLaunch
    if query.blas:
        kind = BlasLaunch
    elif query.over_values:
        kind = ValuesLaunch if query.over_values.pattern is None else AlignedLaunch
    elif query.form.base is not None:
        kind = UpdateLaunch
    elif query.form.result.is_dense:
        kind = DenseLaunch
    return kind(query, threads, given_sparse)
