"""Has a pointwise query write its result over an operand that nothing reads afterwards.

The result then needs no memory of its own, and its rows are in the cache already. A sparse
result that shares an operand's levels goes over that one's values. Should the
operand turn out to be held elsewhere, the launch starts from a copy of it.

>>> from tests.physical.examples import scheduled
>>> query, _ = scheduled("y[i] = x[i] + 2 * p[i]", i=10**5)
>>> show(reuse_operand(query, {"x"}))
y[i] = x[i::locate] + c0 * p[i::locate]  loops i  update x (i: dense)
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from galley_mlir.ir.kernel import Apply, KernelForm
from galley_mlir.ir.physical import PhysicalQuery

LEAST_BYTES = 2**16
"""A smaller result gains too little to be worth a kernel of its own."""


def reuse_operand(query: PhysicalQuery, spent: Collection[str]) -> PhysicalQuery:
    form, dtype = query.kernel, query.form.result.dtype
    if not spent or form.op or form.sweep or form.base is not None:
        return query
    if query.likely_entries * dtype.itemsize < LEAST_BYTES or not isinstance(form.body, Apply):
        return query
    names = [source.name for source in query.sources]
    for number, source in enumerate(query.sources):
        is_free = source.name in spent and names.count(source.name) == 1 and not source.converted
        if is_free and form.operands[number].dtype == dtype and _is_in_step(form, number):
            form = replace(form, base=number)
            return (
                replace(query, over_values=form) if query.over_values else replace(query, form=form)
            )
    return query


def _is_in_step(form: KernelForm, number: int) -> bool:
    """Whether the kernel writes each place of its result once, as it reads that of the operand."""
    if form.pattern is not None:
        return number == form.pattern
    x, result = form.operands[number], form.result
    is_alike = (x.loops, x.levels) == (result.loops, result.levels)
    return is_alike and result.is_dense and form.writes_everything(form.depth)
