"""Estimates the cost and the result of a scan, a top-k or a sort."""

from __future__ import annotations

import math
from typing import Any

from galley_mlir.ir.algebra import same_value
from galley_mlir.ir.expr import Index, Literal, Sweep
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.ir.verbs import Keep, Scan
from galley_mlir.logical import costs
from galley_mlir.stats import Annotation, Estimator, dense_size, dense_stats
from galley_mlir.stats.estimated import estimated_tensor

_USUAL_COUNT = 10
"""Stands for a `k` that is an input."""


def price_sweep(
    sweep: Sweep, indices: tuple[Index, ...], swept: Annotation, estimator: Estimator[Any]
) -> tuple[float, Annotation]:
    """The cost of a sweep whose first argument is `swept`, and its result over `indices`."""
    others = tuple(index for index in indices if index != sweep.into)
    stats = estimator.annihilating_map(
        [swept.stats, dense_stats(estimator, (*others, sweep.index))]
    )
    fibers = estimator.aggregate(stats, (sweep.index,))
    result, each = Annotation(None, dense_stats(estimator, indices)), costs.SWEPT_ENTRY
    match sweep.verb:
        case Keep():
            _, count, elsewhere = sweep.args
            assert isinstance(elsewhere, Literal)
            most = max(int(count.value), 0) if isinstance(count, Literal) else _USUAL_COUNT
            parts = [_at_most(most, sweep.into, indices, estimator)]
            if swept.fill is not None and same_value(swept.fill, elsewhere.value):
                parts.append(stats)
            result = Annotation(elsewhere.value, estimator.annihilating_map(parts))
        case Scan(op, at_entries):
            if swept.fill == 0:
                has_tails = op == ADD and not at_entries
                tails = estimator.annihilating_map([fibers, result.stats]) if has_tails else stats
                result = Annotation(swept.fill, tails)
        case verb:
            each = costs.SORTED_ENTRY
            if swept.fill is not None and not verb.positions:
                longest = math.ceil(estimator.estimate(stats) / max(estimator.estimate(fibers), 1))
                result = Annotation(swept.fill, _at_most(longest, sweep.into, indices, estimator))
    written = estimator.estimate(result.stats)
    return costs.QUERY + estimator.estimate(stats) * each + written * costs.SWEPT_ENTRY, result


def _at_most(
    count: int, along: Index, indices: tuple[Index, ...], estimator: Estimator[Any]
) -> Any:
    """The statistics of a tensor with `count` entries in each fiber along an index."""
    count, shape = min(count, along.extent), tuple(index.extent for index in indices)
    nnz = count * math.ceil(dense_size(index for index in indices if index != along))
    degrees = Degrees(
        tuple(min(extent, nnz) for extent in shape),
        tuple(nnz // max(count if index == along else index.extent, 1) for index in indices),
        tuple(count if index == along else index.extent for index in indices),
    )
    return estimator.from_tensor(estimated_tensor(shape, nnz, degrees), indices)
