"""What a logical query is expected to take: time, and bytes of result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from galley_mlir.backends.dask.costs import SECONDS_A_READ
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import Access, Index, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.stats import Annotation, EstimatedTensor, Estimator, annotate, summarize

_INDEX_BYTES = 4


class Demand(NamedTuple):
    seconds: float
    result: EstimatedTensor
    loops: tuple[Index, ...] = ()
    """The loop order that the parts share, if they are cut along its first index."""


def estimate(
    query: LogicalQuery, tensors: Mapping[str, Summary], estimator: Estimator[Any]
) -> Demand:
    def of_access(access: Access) -> Annotation:
        tensor = tensors[access.name]
        fill = tensor.fill if access.indices else access.dtype.type(1)
        return Annotation(fill, estimator.from_tensor(tensor, access.indices))

    fill, stats = annotate(
        query.body, estimator, of_access, lambda expr: bounds(expr, lambda x: tensors[x].bounds)
    )
    seconds = estimator.estimate(stats) * (1 + len(accesses(query.body))) * SECONDS_A_READ
    reduced = [index for index in query.reduced if index in query.body.free]
    kept = estimator.aggregate(stats, reduced) if reduced else stats
    return Demand(seconds, summarize(estimator, kept, query.indices, query.dtype, fill))


def bytes_of(tensor: Summary) -> float:
    """A stored tensor's own size, or an estimated one's in the smaller of two formats."""
    if hasattr(tensor, "nbytes"):
        return tensor.nbytes
    dense = math.prod(tensor.shape, start=float(tensor.dtype.itemsize))
    coordinates = _INDEX_BYTES * max(1, len(tensor.shape) - 1)
    return min(dense, tensor.nnz * float(tensor.dtype.itemsize + coordinates))
