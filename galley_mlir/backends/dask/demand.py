"""What a logical query is expected to take: time, and bytes of result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.dask.costs import SECONDS_A_READ
from galley_mlir.backends.sweeps import producer_of
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import Access, Expr, Index, Literal, Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.queries.joins import as_first_match, as_table
from galley_mlir.logical.analysis.sweeps import price_sweep
from galley_mlir.logical.costs import CODED_KEY, TABLE_ROW
from galley_mlir.stats import (
    Annotation,
    EstimatedTensor,
    Estimator,
    annotate,
    dense_size,
    dense_stats,
    summarize,
)
from galley_mlir.stats.keys import even_spread, table_stats
from galley_mlir.storage.storage import Storage

_INDEX_BYTES = 4


class Demand(NamedTuple):
    seconds: float
    result: EstimatedTensor
    loops: tuple[Index, ...] = ()
    """The loop order that the parts share, if they are cut along its first index."""


def estimate(
    query: LogicalQuery, tensors: Mapping[str, Summary], estimator: Estimator[Any]
) -> Demand:
    seconds, (fill, stats) = _annotated(query, tensors, estimator)
    return Demand(seconds, summarize(estimator, stats, query.indices, query.dtype, fill))


def _annotated(
    query: LogicalQuery, tensors: Mapping[str, Summary], estimator: Estimator[Any]
) -> tuple[float, Annotation]:
    """The query's seconds, and its result."""
    if isinstance(sweep := query.body, Sweep):
        seconds, swept = _annotated(producer_of(query), tensors, estimator)
        known = tuple(_if_known(arg, tensors) for arg in sweep.args)
        cost, result = price_sweep(replace(sweep, args=known), query.indices, swept, estimator)
        return seconds + cost * SECONDS_A_READ, result

    if as_first_match(query):
        keys = dense_size(query.indices) + dense_size(query.reduced)
        codes = Annotation(None, dense_stats(estimator, query.indices))
        return keys * CODED_KEY * SECONDS_A_READ, codes
    if table := as_table(query):
        rows, (counter, offset) = table.keys.indices, table.counter
        spread = even_spread(math.prod(index.extent for index in rows), counter.extent)
        stats, tensor = table_stats(estimator, rows, counter, spread), tensors[table.keys.name]
        if not offset <= tensor.fill.item() < offset + counter.extent:
            stats = estimator.annihilating_map([stats, estimator.from_tensor(tensor, rows)])
        return estimator.estimate(stats) * TABLE_ROW * SECONDS_A_READ, Annotation(np.False_, stats)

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
    return seconds, Annotation(fill, kept)


def _if_known(expr: Expr, tensors: Mapping[str, Summary]) -> Expr:
    tensor = tensors[expr.name] if isinstance(expr, Access) and not expr.indices else None
    return Literal(tensor.values[0]) if isinstance(tensor, Storage) else expr


def bytes_of(tensor: Summary) -> float:
    """A stored tensor's own size, or an estimated one's in the smaller of two formats."""
    if hasattr(tensor, "nbytes"):
        return tensor.nbytes
    dense = math.prod(tensor.shape, start=float(tensor.dtype.itemsize))
    coordinates = _INDEX_BYTES * max(1, len(tensor.shape) - 1)
    return min(dense, tensor.nnz * float(tensor.dtype.itemsize + coordinates))
