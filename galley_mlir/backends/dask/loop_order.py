"""One loop order for all the parts of a query whose time goes into its loops.

Left to itself, a worker plans on the first part that reaches it. That part's statistics say little
of the others, and the orders that it may choose can differ twofold. With the order of the whole
query, cut along its outermost loop, the parts together do just the work of the whole.
"""

from __future__ import annotations

from collections.abc import Mapping

from galley_mlir.backends.context import Context
from galley_mlir.backends.dask import costs
from galley_mlir.backends.dask.demand import Demand, bytes_of
from galley_mlir.backends.expected import Expected
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.ir.expr import Index, Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.storage.held.storage import HeldStorage
from galley_mlir.storage.storage import Storage


def shared_loop_order(
    query: LogicalQuery, tensors: Mapping[str, Summary], demand: Demand, context: Context
) -> tuple[Index, ...]:
    """The loop order for all the query's parts, or () if each is to choose its own."""
    operands = {access.name: tensors[access.name] for access in accesses(query.body)}
    moved = sum(map(bytes_of, operands.values()))
    if context.options.passes != "tuned" or isinstance(query.body, Sweep):
        return ()
    if demand.seconds * 1e9 < costs.LEAST_COST_A_BYTE * moved:
        return ()
    stand_ins = {name: plannable(tensor) for name, tensor in operands.items()}
    first, *others = forecast([query], (query.name,), stand_ins, context).records
    kernel = first.query
    if others or not isinstance(kernel, PhysicalQuery) or kernel.blas:
        return ()
    if set(kernel.loops) != {*query.indices, *query.reduced}:
        return ()
    if kernel.loops[0] in query.reduced:
        moved += bytes_of(demand.result)
    return kernel.loops if kernel.cost >= costs.LEAST_COST_A_BYTE * moved else ()


def plannable(tensor: Summary) -> Storage | Expected:
    """The tensor, or a stand-in with its statistics if reading it would fetch it."""
    if isinstance(tensor, Storage) and not isinstance(tensor, HeldStorage):
        return tensor
    given_sparse = isinstance(tensor, HeldStorage) and tensor.given_sparse
    known = (tensor.shape, tensor.dtype, tensor.fill, tensor.format, tensor.nnz, given_sparse)
    return Expected(*known, lambda: tensor.bounds, tensor.degrees)
