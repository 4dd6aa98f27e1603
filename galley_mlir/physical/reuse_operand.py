"""Has a dense pointwise query write its result over an operand that nothing reads afterwards.

The result then needs no memory of its own, and its rows are in the cache already. Should the
operand turn out to be held elsewhere, the launch starts from a copy of it.

>>> from tests.physical.examples import scheduled
>>> query, _ = scheduled("y[i] = x[i] + 2 * p[i]", i=10**5)
>>> show(reuse_operand(query, {"x"}))
y[i] = x[i::locate] + 2.0 * p[i::locate]  loops i  update x (i: dense)
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

from galley_mlir.ir.kernel import LOCATE, Apply
from galley_mlir.ir.physical import PhysicalQuery

LEAST_BYTES = 2**16
"""A smaller result gains too little to be worth a kernel of its own."""


def reuse_operand(query: PhysicalQuery, spent: Collection[str]) -> PhysicalQuery:
    form, result = query.form, query.form.result
    if not spent or form.op or form.sweep or form.base is not None or query.over_values:
        return query
    size = math.prod(index.extent for index in query.indices) * result.dtype.itemsize
    is_written_whole = result.is_dense and form.writes_everything(form.depth)
    if size < LEAST_BYTES or not (is_written_whole and isinstance(form.body, Apply)):
        return query
    names = [source.name for source in query.sources]
    layout = (result.dtype, result.loops, result.levels, (LOCATE,) * form.depth)
    for number, (source, x) in enumerate(zip(query.sources, form.operands, strict=True)):
        is_free = source.name in spent and names.count(source.name) == 1 and not source.converted
        if is_free and (x.dtype, x.loops, x.levels, x.protocols) == layout:
            return replace(query, form=replace(form, base=number))
    return query
