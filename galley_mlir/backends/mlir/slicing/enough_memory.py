"""A memory limit under which a plan that was refused would run, for the error to name."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.slicing.waste import waste_free_room
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.formats import BYTEMAP, DENSE, Format
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.stats import resolve_estimator
from galley_mlir.storage.storage import Storage

_COPIES = 3  # of an output made in slices: the slices, their conversions and the whole
_MARGIN = 3  # times the bytes with which a slice wastes nothing
_INDEX_BYTES = 8
_UNITS = ("MB", "GB", "TB")


def enough_memory(plan: LogicalPlan, inputs: Mapping[str, Storage], context: Context) -> int:
    """A limit in bytes that holds the largest possible outputs, and slices that waste no time.

    It is not the least limit that would do, which only running the plan could tell.
    """
    bounding = replace(context, estimator=resolve_estimator("chain"))
    expected = forecast(plan.queries, plan.outputs, inputs, bounding).tensors
    size = 0
    for name in plan.outputs:
        own = expected[name].format
        size += max(_bytes(expected[name], x) for x in (own, context.formats.get(name, own)))
    reads = Counter(access.name for query in plan.queries for access in accesses(query.body))
    entries = sum(x.stored * reads[name] for name, x in inputs.items() if not x.format.is_dense)
    return _COPIES * size + int(_MARGIN * waste_free_room(entries))


def as_option(size: int) -> str:
    """A value for `memory_limit`, such as `'12MB'`: the size, rounded up to two digits."""
    step = 10 ** max(len(str(size)) - 2, 6)
    megabytes = -(-size // step) * step // 10**6
    power = max(k for k in range(len(_UNITS)) if megabytes % 1000**k == 0)
    return repr(f"{megabytes // 1000**power}{_UNITS[power]}")


def _bytes(tensor: Summary, format: Format) -> int:
    """The most bytes that the tensor takes in this format."""
    nodes, size = 1, 0
    for kind, dimension in zip(*format, strict=True):
        parents, cells = nodes, nodes * tensor.shape[dimension]
        nodes = cells if kind == DENSE else min(cells, tensor.nnz)
        if kind != DENSE:
            size += _INDEX_BYTES * (parents + nodes) + math.ceil(cells / 4) * (kind == BYTEMAP)
    return size + nodes * tensor.dtype.itemsize
